"""The parts of a graph that runs of its outputs need."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from xdsl.ir import Block, Operation, SSAValue

from rcgc.dialects.nodes import SinkOp
from rcgc.passes.analyses.liveness import live_counts


class Subgraphs:
    def __init__(self, block: Block) -> None:
        self._places = {op: place for place, op in enumerate(block.ops)}
        self.sinks = [op for op in block.ops if isinstance(op, SinkOp)]

    def _ops(self, run: range) -> list[Operation]:
        needed: set[Operation] = set()
        pending: list[Operation] = [self.sinks[i] for i in run]
        while pending:
            if (op := pending.pop()) not in needed:
                needed.add(op)
                pending += (v.owner for v in op.operands if isinstance(v.owner, Operation))
        return sorted(needed, key=self._places.__getitem__)

    def peak_live(self, run: range) -> int:
        return max(live_counts(self._ops(run)))

    def copy(self, run: range) -> list[Operation]:
        copies: dict[SSAValue, SSAValue] = {}
        return [op.clone(copies) for op in self._ops(run)]

    def runs(self, fits: Callable[[range], bool]) -> Iterator[range]:
        """Consecutive runs of outputs, each about as long as fits, and never empty."""
        start, count = 0, len(self.sinks)
        while start < count:
            end, step, growing = start + 1, 16, True
            while step and end < count:
                if fits(range(start, longer := min(count, end + step))):
                    end, step = longer, step * 2 if growing else step // 2
                else:
                    step, growing = step // 2, False
            yield range(start, end)
            start = end
