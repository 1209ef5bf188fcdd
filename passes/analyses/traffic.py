"""Traffic: the loads and stores that an order needs with K registers, under the best eviction.

Each term of a step reads its factor and its operand, and one register holds the running total.
When registers run out, the value whose next use is furthest goes, which is Belady's rule. It is
stored if memory does not have it yet. Factors start in memory, and a factor with its scale is one
number. A sum stays in a register if one is spare throughout, and else costs a load and a store.
"""

from __future__ import annotations

from bisect import insort
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from xdsl.dialects.builtin import f32
from xdsl.ir import Block, Operation

from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.errors import InputError
from rcgc.dialects.function import FunctionOp
from rcgc.dialects.labels import Term
from rcgc.dialects.nodes import AccumulateOp, AddOp, NodeOp, SinkOp, UnitOp
from rcgc.dialects.target import target_of
from rcgc.dialects.warps import MOST_REGISTERS
from rcgc.passes.analyses.counts import (
    Statistics,
    factor_counts,
    function_statistics,
    primitive_runs,
    statistics,
    sweep_graphs,
)
from rcgc.passes.analyses.graph import inputs_of, nodes_of
from rcgc.passes.analyses.pressure import sums_of, vrr_curves

REGISTERS = {"c": 16, "cuda": 108}
"""AVX2's vectors; and the doubles that a GPU thread has beside its addresses and counters."""
FEWEST_REGISTERS = 2


def register_budget(code: Block | Operation) -> int:
    """In values of the kernel around `code`, on its target."""
    return gpu_register_budget(code) if target_of(code).name == "cuda" else REGISTERS["c"]


def gpu_register_budget(code: Block | Operation) -> int:
    """A GPU holds twice as many floats as doubles."""
    cap = target_of(code).max_registers
    unit = code.parent_op() if isinstance(code, Block) else code
    while unit is not None and not isinstance(unit, KernelOp | FunctionOp):
        unit = unit.parent_op()
    doubles = max(FEWEST_REGISTERS, REGISTERS["cuda"] - (MOST_REGISTERS - cap + 1) // 2)
    return 2 * doubles if unit is not None and unit.element == f32 else doubles


class Traffic(NamedTuple):
    loads: int
    stores: int

    @property
    def total(self) -> int:
        return self.loads + self.stores


def accesses_of(nodes: Sequence[NodeOp]) -> list[list[int]]:
    """For each node, the values that it reads and then its own. Factors are negative."""
    numbers = {node: number for number, node in enumerate(nodes)}
    factors: dict[Hashable, int] = {}
    accesses = []
    for node in nodes:
        own, sources = [], inputs_of(node)
        terms = node.terms() or [Term(1, "", None)] * len(sources)
        for (scale, factor, _), source in zip(terms, sources, strict=True):
            if factor or abs(scale) != 1:
                own.append(factors.setdefault((abs(scale), factor), -1 - len(factors)))
            own.append(numbers[source])
        accesses.append([*own, numbers[node]])
    return accesses


def evictions(accesses: Iterable[int], registers: int) -> tuple[int, int, int]:
    """Loads after a value's first access, stores, and the most registers that were in use."""
    values = list(accesses)
    upcoming: dict[int, int] = {}
    next_use = [0] * len(values)
    for time in range(len(values) - 1, -1, -1):
        next_use[time] = upcoming.get(values[time], 0)
        upcoming[values[time]] = time
    # A value in a register is known by the time of its next use.
    held: list[int] = []
    evicted: list[int] = []
    most = 0
    for time, later in enumerate(next_use):
        if held and held[0] == time:
            del held[0]
        if later:
            insort(held, later)
            if len(held) >= registers:
                evicted.append(values[held.pop()])
            elif len(held) > most:
                most = len(held)
    return len(evicted), len({value for value in evicted if value >= 0}), most + 1


def spills(accesses: Iterable[Sequence[int]], sums: int, registers: int) -> Traffic:
    """The part of the traffic that more registers would save, given each node's accesses."""
    if registers < FEWEST_REGISTERS:
        raise InputError(f"traffic needs at least {FEWEST_REGISTERS} registers, not {registers}")
    loads, stores, in_use = evictions((value for own in accesses for value in own), registers)
    in_memory = max(0, sums - (registers - in_use))
    return Traffic(loads + in_memory, stores + in_memory)


def traffic(block: Block, registers: int = REGISTERS["c"]) -> Traffic:
    """For one run of a graph in its present order."""
    nodes = nodes_of(block)
    accesses = accesses_of(nodes)
    spilled = spills(accesses, sums_of(block), registers)
    factors = {value for own in accesses for value in own if value < 0}
    sources = sum(not node.operands and not isinstance(node, UnitOp) for node in nodes)
    leaving = [
        op for op in block.ops if isinstance(op, SinkOp) and not isinstance(op, AccumulateOp)
    ]
    additions = sum(isinstance(op, AddOp) for op in leaving)
    return Traffic(
        spilled.loads + len(factors) + sources + additions, spilled.stores + len(leaving)
    )


def with_traffic(unit: KernelOp | FunctionOp, registers: int | None = None) -> Statistics:
    """What `--stats` reports."""
    registers = registers or register_budget(unit)
    if isinstance(unit, FunctionOp):
        total = sum(traffic(block, registers).total for block in unit.blocks)
        return function_statistics(unit) | {"traffic": total, "traffic_registers": registers}
    sweeps = [(block, op.repeats) for op, block in sweep_graphs(unit)]
    in_vrr, in_sweeps = (
        sum(runs * traffic(block, registers).total for block, runs in graphs)
        for graphs in (primitive_runs(unit), sweeps)
    )
    figures = {"traffic": in_vrr, "contracted_traffic": in_sweeps, "traffic_registers": registers}
    return statistics(unit) | factor_counts(unit) | _peaks(unit) | figures


def _peaks(kernel: KernelOp) -> Statistics:
    curves = vrr_curves(kernel)
    return {
        "peak_live_node": curves.peak_of(curves.live)[1],
        "peak_pressure": max(curves.pressure),
        "peak_pressure_node": curves.peak_of(curves.pressure)[1],
    }
