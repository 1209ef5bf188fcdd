"""How many values are alive as a graph, or a whole VRR, runs."""

from __future__ import annotations

from collections.abc import Sequence

from xdsl.ir import Block, Operation

from rcgc.dialects.eri.contraction_ops import FactoredVrrOp
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.terms import AXES
from rcgc.dialects.eri.tiles import COUPLING
from rcgc.dialects.labels import Place
from rcgc.dialects.liveness import Step, live_after
from rcgc.dialects.loops import LoopOp, reads_of, writes_of
from rcgc.dialects.nodes import AccumulateOp, PutOp, SinkOp


def live_counts(ops: Sequence[Operation]) -> list[int]:
    """After each node. An output that leaves the graph straight away is never counted."""
    counts: list[int] = []
    for op, live in zip(ops, live_after([(op.results, op.operands) for op in ops]), strict=True):
        if not isinstance(op, SinkOp):
            counts.append(live)
        elif op.prev_op is op.value.owner:
            counts[-1] = live
    return counts


def peak_live(block: Block) -> int:
    return max(live_counts(list(block.ops)), default=0)


def table_step(loop: LoopOp) -> Step[tuple[str, int]]:
    """The elements that a loop sets, and those that it reads."""

    def elements(block: Block, places: list[Place]) -> set[tuple[str, int]]:
        return {(p.tensor, a) for p, at in loop.addresses(block, places) for a in at.tolist()}

    body = loop.body.block
    written = elements(body, [place for op, place in writes_of(body) if isinstance(op, PutOp)])
    return written, set().union(*(elements(block, reads_of(block)) for block in loop.blocks))


def vrr_live_counts(kernel: KernelOp) -> list[int]:
    """Along the VRR's code. In a factored one, table entries that are still needed count too."""
    vrr = kernel.contract.whole_vrr
    if not isinstance(vrr, FactoredVrrOp):
        return [count for block in kernel.contract.blocks for count in live_counts(list(block.ops))]
    written, loops = vrr.written.nonzero()[0].tolist(), vrr.loops
    size = len(written) // len(AXES)
    orders = sum(span.high for span in vrr.layout.spans) + 1
    start = [("work", i) for i in written] + [("boys", m) for m in range(orders)]
    start.append((COUPLING.tensor, COUPLING.offset))
    held = live_after([(start, []), *map(table_step, loops)])
    counts = [(len(AXES) - 1) * size + count for count in live_counts(list(vrr.body.ops))]
    for loop, before, after in zip(loops, held, held[1:], strict=False):
        for block in loop.blocks:
            sums = sum(isinstance(op, AccumulateOp) for op in block.ops)
            counts += [max(before, after) + sums + count for count in live_counts(list(block.ops))]
    return counts
