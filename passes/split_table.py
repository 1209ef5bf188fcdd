"""split-table: compute most of a factored VRR's polynomials in loops, which warps can share.

The table's recurrence is one long chain for each axis, so three threads of a team run it while the
others wait. Only its two edges need that chain. With u for the operator that raises m, the rest is

c(e, f) = sum over j of C(e, j) C(f, j) j! (half_pq u)^j c(e - j, 0) c(0, f - j)

and each of those is a loop of its own, with a row for each axis.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import comb, perm

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.dialects.eri.contraction_ops import FactoredVrrOp
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.terms import AXES, Coefficient
from rcgc.dialects.eri.tiles import COUPLING, table_of
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.labels import Place, Term
from rcgc.dialects.loops import LoopOp
from rcgc.dialects.nodes import CombineOp, LoadOp, NodeOp, PutOp
from rcgc.passes.analyses.subgraphs import Subgraphs


@dataclass(frozen=True)
class SplitTablePass(ModulePass):
    """Keep only c(e, 0) and c(0, f) in a factored VRR's table, and multiply them in loops."""

    name = "split-table"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            vrr = kernel.contract.whole_vrr
            if not isinstance(vrr, FactoredVrrOp) or not vrr.has_whole_table:
                continue
            if kernel.tier_number is not None:
                raise PipelineError(f"{self.name} must run before legalize-tier")
            _split(vrr)


def _split(vrr: FactoredVrrOp) -> None:
    graph, table = Subgraphs(vrr.body.block), table_of(vrr.layout)
    graph.sinks = [sink for sink in graph.sinks if _is_on_an_edge(sink.label)]
    edges = Block(graph.copy(range(len(graph.sinks))))
    vrr.body.erase_block(0)
    vrr.body.add_block(edges)
    vrr.add_tiles()
    assert vrr.tiles is not None
    rows = tuple((axis * len(table),) for axis in range(len(AXES)))
    inner = [entry for entry in table if entry.k == 0 and not _is_on_an_edge(entry)]
    loops = [LoopOp(rows, _polynomial(entry.e, entry.f, table)) for entry in inner]
    vrr.tiles.block.insert_ops_before(loops, vrr.loops[0])


def _is_on_an_edge(entry: object) -> bool:
    assert isinstance(entry, Coefficient)
    return entry.e == 0 or entry.f == 0


def _polynomial(e: int, f: int, table: dict[Coefficient, int]) -> Block:
    """By Horner's rule in j, from the highest."""
    body = Block()
    higher: list[NodeOp] = []

    def place(*entry: int) -> Place:
        return Place("work", table[Coefficient(*entry)], column=0)

    for j in range(min(e, f), -1, -1):
        bra = [LoadOp(f"e{e - j}_k{k}", place(e - j, 0, k)) for k in range(e - j + 1)]
        # c(0, 0) is 1.
        ket = [place(0, f - j, k) for k in range(f - j + 1)] if j < f else [""]
        scale = comb(e, j) * perm(f, j)
        sums: list[NodeOp] = []
        for k in range(len(bra) + len(ket) - 1):
            parts: list[tuple[int, Place | str, NodeOp]]
            parts = [(scale, ket[k - i], bra[i]) for i in range(len(bra)) if 0 <= k - i < len(ket)]
            if 1 <= k <= len(higher):
                parts.append((1, COUPLING, higher[k - 1]))
            terms = [Term(number, factor, None) for number, factor, _ in parts]
            sums.append(CombineOp(f"j{j}_k{k}", terms, [node.result for _, _, node in parts]))
        body.add_ops([*bra, *sums])
        higher = sums
    body.add_ops(PutOp(node.result, place(e, f, k)) for k, node in enumerate(higher))
    return body
