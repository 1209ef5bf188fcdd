"""split-sweeps: cut a sweep's graph into parts that fit in registers.

Outputs with the same parities need the same inputs, so they are sorted by those. A part grows
while its peak fits the budget, and reads and computes again whatever it needs.
"""

from dataclasses import dataclass, field

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.layouts import Product
from rcgc.dialects.eri.shells import Harmonic, harmonic_expansion
from rcgc.passes.analyses.liveness import peak_live
from rcgc.passes.analyses.registers import REGISTER_BUDGET
from rcgc.passes.analyses.selection import sweep_blocks
from rcgc.passes.analyses.subgraphs import Subgraphs
from rcgc.passes.lower_hrr import lower_stages
from rcgc.passes.manager.phases import Phase
from rcgc.passes.schedule_depth_first import schedule_depth_first


@dataclass(frozen=True)
class SplitSweepsPass(ModulePass):
    """Recompute nodes in any sweep with more than `budget` live values. Runs `lower-hrr` first."""

    name = "split-sweeps"
    PHASE = Phase.SCHEDULE

    budget: int = field(default=REGISTER_BUDGET, metadata={"range": (1, 10**9)})

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            lower_stages(kernel)
        for block in sweep_blocks(op):
            if peak_live(block) > self.budget:
                region = block.parent
                assert region is not None
                region.add_block(self._split(block))
                region.erase_block(block)

    def _split(self, block: Block) -> Block:
        graph = Subgraphs(block)
        graph.sinks.sort(key=lambda sink: _parities(sink.label))

        def scheduled(run: range) -> Block:
            part = Block(graph.copy(run))
            schedule_depth_first(part)
            return part

        whole = Block()
        for run in graph.runs(lambda run: peak_live(scheduled(run)) <= self.budget):
            part = scheduled(run)
            whole.add_ops([part.detach_op(op) for op in list(part.ops)])
        return whole


def _parities(product: object) -> list[list[int]]:
    """Harmonics with the same parities in x, y and z are made of the same components."""
    assert isinstance(product, Product)
    parts = (product.second, product.first)
    samples = (harmonic_expansion(p)[0][1] if isinstance(p, Harmonic) else p for p in parts)
    return [[power % 2 for power in powers] for powers in samples]
