"""Pressure: the live values, and with them the sums and the factors, which fill registers first."""

from __future__ import annotations

from typing import NamedTuple

from xdsl.ir import Block

from rcgc.dialects.eri.contraction_ops import ContractOp
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.labels import identifier
from rcgc.dialects.liveness import live_after
from rcgc.dialects.nodes import AccumulateOp, NodeOp
from rcgc.dialects.target import target_of
from rcgc.passes.analyses.counts import vrr_graphs
from rcgc.passes.analyses.graph import nodes_of
from rcgc.passes.analyses.liveness import live_counts, vrr_live_counts


class Curves(NamedTuple):
    """One entry for each node, in the order of the code."""

    nodes: list[str]
    live: list[int]
    pressure: list[int]

    def peak_of(self, curve: list[int]) -> tuple[int, str]:
        """The place where a curve first peaks, and the node there."""
        place = curve.index(max(curve))
        return place, self.nodes[place]


def factors_read_by(node: NodeOp) -> list[str]:
    return list(dict.fromkeys(str(term.factor) for term in node.terms() if term.factor))


def _weights(block: Block) -> int:
    """A derivative sums each vertex with several."""
    owner = block.parent_op()
    return owner.layout.weights if isinstance(owner, ContractOp) else 1


def sums_of(block: Block) -> int:
    return _weights(block) * sum(isinstance(op, AccumulateOp) for op in block.ops)


def _has_sums_in_a_buffer(block: Block) -> bool:
    """The C code is the same in every tier."""
    owner = block.parent_op()
    is_placed = isinstance(owner, ContractOp) and owner.in_buffer is not None
    return is_placed and target_of(block).name == "cuda"


def sums_for_an_output(block: Block) -> int:
    """In registers."""
    return 0 if _has_sums_in_a_buffer(block) else _weights(block)


def _live_factors(block: Block) -> list[int]:
    """Each is there from the start until its last use."""
    uses = [factors_read_by(node) for node in nodes_of(block)]
    every = {factor for own in uses for factor in own}
    return live_after([(every, ()), *(((), own) for own in uses)])[1:]


def pressure_counts(block: Block) -> list[int]:
    """After each node."""
    sums = 0 if _has_sums_in_a_buffer(block) else sums_of(block)
    live = live_counts(list(block.ops))
    return [sums + sum(both) for both in zip(live, _live_factors(block), strict=True)]


def vrr_curves(kernel: KernelOp) -> Curves:
    blocks, live = vrr_graphs(kernel), vrr_live_counts(kernel)
    names = [identifier(node.label) for block in blocks for node in nodes_of(block)]
    if kernel.contract.whole_vrr is None:
        return Curves(names, live, [count for block in blocks for count in pressure_counts(block)])
    # A factored VRR keeps its sums in memory, and its loops' factors are among its live values.
    factors = _live_factors(blocks[0])
    factors += [0] * (len(live) - len(factors))
    return Curves(names, live, [sum(both) for both in zip(live, factors, strict=True)])
