"""split-contract: several loops over the primitives, each for some of the sums.

The outputs are taken in order. A loop grows while its sums and its live vertices fit the budget,
and has its own copy of every vertex that they need.
"""

from dataclasses import dataclass, field

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.errors import PipelineError
from rcgc.passes.analyses.registers import REGISTER_BUDGET
from rcgc.passes.analyses.selection import vrr_blocks
from rcgc.passes.analyses.subgraphs import Subgraphs
from rcgc.passes.manager.phases import Phase


@dataclass(frozen=True)
class SplitContractPass(ModulePass):
    """Split a contraction into loops whose sums and live vertices fit in `budget` doubles.

    Each loop recomputes the vertices that it needs. That trades arithmetic for the memory
    traffic of keeping sums off chip.
    """

    name = "split-contract"
    PHASE = Phase.SCHEDULE

    budget: int = field(default=REGISTER_BUDGET, metadata={"range": (1, 10**9)})

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        graphs = vrr_blocks(op, self.name)
        for kernel in kernels_in(op):
            contract = kernel.contract
            if kernel.tier is not None:
                raise PipelineError(f"{self.name} must run before legalize-tier")
            if contract.blocks[0] in graphs:
                weights = contract.layout.weights
                parts = [part for block in contract.blocks for part in self._split(block, weights)]
                contract.replace_loops(parts)

    def _split(self, block: Block, weights: int) -> list[Block]:
        graph = Subgraphs(block)
        runs = graph.runs(lambda run: weights * len(run) + graph.peak_live(run) <= self.budget)
        return [Block(graph.copy(run)) for run in runs]
