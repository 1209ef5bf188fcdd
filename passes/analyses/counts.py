"""Counts of nodes and operations, the same for every form of a kernel."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from xdsl.ir import Block, SSAValue

from rcgc.dialects.eri.contraction_ops import ContractOp, FactoredVrrOp
from rcgc.dialects.eri.factors import AXIS_FACTORS, VRR_FACTORS, along
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.terms import AXES
from rcgc.dialects.eri.transform_ops import SweepOp
from rcgc.dialects.factors import Factors
from rcgc.dialects.function import FunctionOp
from rcgc.dialects.labels import Term
from rcgc.dialects.loops import writes_of
from rcgc.dialects.nodes import (
    AccumulateOp,
    AddOp,
    LoadOp,
    MultiplyOp,
    OneOp,
    StepOp,
    TotalOp,
    factors_in,
)
from rcgc.passes.analyses.graph import nodes_of
from rcgc.passes.analyses.liveness import peak_live, vrr_live_counts


def _multiplies(term: Term, operand: SSAValue) -> bool:
    """A scale times the number 1 is a constant."""
    return bool(term.factor) or (abs(term.scale) != 1 and not isinstance(operand.owner, OneOp))


def block_flops(block: Block) -> int:
    """Multiplications and additions. A factor with its integer scale counts as one number."""
    total = 0
    for op in block.ops:
        if isinstance(op, StepOp):
            total += len(op.operands) - 1 + sum(map(_multiplies, op.terms(), op.operands))
        elif isinstance(op, MultiplyOp):
            total += len(op.operands) - 1
    return total


def vrr_runs(kernel: KernelOp) -> Iterator[tuple[Block, int]]:
    """Each graph of a lowered VRR, and how often it runs for one primitive quartet."""
    vrr = kernel.contract.whole_vrr
    if not isinstance(vrr, FactoredVrrOp):
        yield from ((block, 1) for block in kernel.contract.blocks)
        return
    yield vrr.body.block, len(AXES)
    for loop in vrr.loops:
        yield from ((block, len(loop.runs(block)[1])) for block in loop.blocks)


def _reverse_runs(kernel: KernelOp) -> Iterator[tuple[Block, int]]:
    """Those of a factored VRR's way back. An unrolled one has it in its own graph."""
    if (back := kernel.contract.reverse_vrr) is not None:
        for loop in back.loop_ops:
            yield from ((block, len(loop.runs(block)[1])) for block in loop.blocks)
        yield back.table.block, len(AXES)
        yield back.ending.block, 1


def primitive_runs(kernel: KernelOp) -> list[tuple[Block, int]]:
    """The VRR's graphs, forwards and backwards, with their runs."""
    return [*vrr_runs(kernel), *_reverse_runs(kernel)]


def _additions(block: Block) -> int:
    return sum(isinstance(op, AccumulateOp | AddOp) for op in block.ops)


def vrr_graphs(kernel: KernelOp) -> list[Block]:
    return [block for block, _ in vrr_runs(kernel)]


def primitive_flops(kernel: KernelOp) -> int:
    """The VRR and the accumulation of one primitive quartet, without the Boys function."""
    total = kernel.contract.layout.size
    if kernel.is_reversed:
        total = sum(map(_additions, kernel.contract.blocks))
        total += sum(runs * _additions(block) for block, runs in _reverse_runs(kernel))
    for block, runs in primitive_runs(kernel):
        total += runs * block_flops(block)
    if isinstance(vrr := kernel.contract.whole_vrr, FactoredVrrOp):
        # A sum's first term needs no addition.
        for loop in (each for each in vrr.loops if each.series is not None):
            further = sum(row[0] for row in loop.rows.data)
            total += further * sum(isinstance(op, AccumulateOp) for op in loop.blocks[0].ops)
    return total


def contracted_flops(kernel: KernelOp) -> int:
    """The HRR and the spherical transforms of one contracted quartet."""
    return sum(op.repeats * block_flops(block) for op, block in sweep_graphs(kernel))


def sweep_graphs(kernel: KernelOp) -> Iterator[tuple[SweepOp, Block]]:
    """Those that run. In reverse mode, a forward graph serves only the own parts that follow it."""
    sweeps = kernel.sweeps
    for number, op in enumerate(sweeps):
        if not kernel.is_reversed or any(each.own_part for each in sweeps[number + 1 :]):
            yield op, op.body.block
        yield from ((op, region.block) for region in op.reverse)


def _factor_work(factors: Factors, wanted: Iterable[object]) -> np.ndarray:
    """Operations, and the divisions among them."""
    needed = factors.needed_for(each for each in wanted if isinstance(each, str))
    return np.array(
        [sum(map(f, needed)) for f in (factors.operation_count, factors.division_count)]
    )


def _vrr_factor_work(contract: ContractOp) -> np.ndarray:
    """Each loop over the primitives computes its own, and so does each axis of a table."""
    if not isinstance(vrr := contract.whole_vrr, FactoredVrrOp):
        factors = contract.factors
        return np.sum([_factor_work(factors, factors_in(b)) for b in contract.blocks], axis=0)
    used = vrr.factors.needed_for(map(str, factors_in(vrr.body.block)))
    given = [along(axis, name) for name in used if name in AXIS_FACTORS for axis in AXES]
    return np.asarray(
        _factor_work(VRR_FACTORS, given) + len(AXES) * _factor_work(vrr.factors, used)
    )


def factor_counts(kernel: KernelOp) -> Statistics:
    """The arithmetic of the factors' formulas, which `flops` leaves out."""
    in_vrr, in_sweeps = _vrr_factor_work(kernel.contract), np.zeros(2, int)
    for op in kernel.transforms:
        if isinstance(op, SweepOp):
            in_sweeps += _factor_work(op.factors, factors_in(op.body.block))
    return {
        "factor_flops": int(in_vrr[0]),
        "contracted_factor_flops": int(in_sweeps[0]),
        "factor_divisions": int(in_vrr[1] + in_sweeps[1]),
    }


def _computed(block: Block) -> int:
    return sum(not isinstance(node, LoadOp | TotalOp) for node in nodes_of(block))


Statistics = dict[str, int | str | None]


def _beyond_the_recurrences(kernel: KernelOp) -> Statistics:
    """None where the IR does not spell a stage out."""
    function, nests = kernel.boys_function, kernel.nests
    digest = (
        nest.runs * (block_flops(nest.body.block) + len(writes_of(nest.body.block)))
        for nest in nests
    )
    return {
        "boys_flops": sum(map(block_flops, function.blocks)) if function else None,
        "digest_flops": sum(digest) if nests else None,
    }


def statistics(kernel: KernelOp) -> Statistics:
    """Counts for a kernel that is fully lowered."""
    per_primitive, per_quartet = primitive_flops(kernel), contracted_flops(kernel)
    buffered = [lifetime.op for lifetime in kernel.lifetimes() if lifetime.op.slot is not None]
    return {
        "quartet": ",".join(map(str, kernel.quartet)),
        "centres": 4 - len(kernel.lone_sides),
        "differentiated_centres": kernel.kernel_class.centres,
        "vrr_form": "unrolled" if kernel.contract.whole_vrr is None else "factored",
        "vrr_nodes": sum(runs * _computed(block) for block, runs in primitive_runs(kernel)),
        "peak_live": max(vrr_live_counts(kernel)),
        "accumulators": kernel.contract.layout.size,
        "primitive_loops": len(kernel.contract.loops),
        "flops": per_primitive + per_quartet,
        "primitive_flops": per_primitive,
        "contracted_flops": per_quartet,
        **_beyond_the_recurrences(kernel),
        "tier": kernel.tier_number,
        "memory": kernel.memory,
        "element": f"f{8 * kernel.element_bytes}",
        "slots": kernel.slot_count,
        "slots_unpacked": sum(op.slot_count for op in buffered),
    }


def function_statistics(function: FunctionOp) -> Statistics:
    """A sum counts for one term."""
    sums = sum(isinstance(op, AccumulateOp | AddOp) for b in function.blocks for op in b.ops)
    return {
        "family": function.family.data,
        "nodes": sum(map(_computed, function.blocks)),
        "peak_live": max(map(peak_live, function.blocks)),
        "outputs": function.output_count,
        "flops": sums + sum(map(block_flops, function.blocks)),
    }
