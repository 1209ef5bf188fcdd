"""How much of a contraction a GPU thread can hold."""

from xdsl.ir import Block

from rcgc.passes.analyses.graph import outputs_of
from rcgc.passes.analyses.liveness import peak_live

REGISTER_BUDGET = 72
"""For sums and live vertices. Of a thread's 127 doubles, the rest hold factors and addresses."""


def fits_in_registers(block: Block, weights: int) -> bool:
    return weights * len(outputs_of(block)) + peak_live(block) <= REGISTER_BUDGET
