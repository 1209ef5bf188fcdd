"""The bytes that one quartet moves through its Tier 2 slots, counted from the IR."""

from __future__ import annotations

from typing import NamedTuple

from rcgc.backends.cuda.device import THREADS
from rcgc.dialects.eri.contraction_ops import FactoredVrrOp
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.node_ops import ReadOp
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.dialects.eri.terms import AXES
from rcgc.dialects.eri.transform_ops import SweepOp
from rcgc.dialects.loops import reads_of, writes_of
from rcgc.dialects.nodes import WriteOp
from rcgc.passes.analyses.counts import Statistics, statistics


class Traffic(NamedTuple):
    per_primitive: int
    per_quartet: int
    """Once for each contracted quartet. The first primitive's saved loads are taken off."""


def _table_accesses(vrr: FactoredVrrOp) -> int:
    accesses = len(AXES) * sum(isinstance(op, WriteOp) for op in vrr.body.ops)
    for loop in vrr.loops:
        for block in loop.blocks:
            places = [*reads_of(block), *(place for _, place in writes_of(block))]
            accesses += len(loop.runs(block)[1]) * sum(place.tensor == "work" for place in places)
    return accesses


def buffer_traffic(kernel: KernelOp) -> Traffic:
    return Traffic(0, 0) if kernel.team else slot_traffic(kernel)


def slot_traffic(kernel: KernelOp) -> Traffic:
    """Wherever the slots are."""
    if kernel.tier_number != 2:
        return Traffic(0, 0)
    contract, sums = kernel.contract, kernel.contract.layout.size
    per_primitive, per_quartet = 0, sums
    if contract.in_buffer is not None or contract.whole_vrr:
        per_primitive, per_quartet = 2 * sums, -sums
    if isinstance(contract.whole_vrr, FactoredVrrOp):
        per_primitive += _table_accesses(contract.whole_vrr)
    for sweep in kernel.transforms:
        if isinstance(sweep, SweepOp):
            accesses = sum(isinstance(op, ReadOp | WriteOp) for op in sweep.body.ops)
            per_quartet += sweep.repeats * accesses
    # The conversion reads and writes each integral, and the digestion reads it. Forces only read.
    # On chip, each of the six contractions reads it.
    passes = 1 if kernel.kernel_class.centres else 6 if kernel.team else 3
    per_quartet += passes * layout_of(kernel.integrals).size
    return Traffic(kernel.element_bytes * per_primitive, kernel.element_bytes * per_quartet)


def kernel_counts(kernel: KernelOp) -> Statistics:
    traffic = buffer_traffic(kernel)
    return statistics(kernel) | {
        "threads": kernel.team.threads if kernel.team else THREADS,
        "team_bytes": kernel.shared_bytes,
        "buffer_bytes": 0 if kernel.team else kernel.element_bytes * kernel.slot_count,
        "buffer_bytes_per_primitive": traffic.per_primitive,
        "buffer_bytes_per_quartet": traffic.per_quartet,
    }
