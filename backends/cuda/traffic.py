"""The bytes that one thread moves through the Tier 2 buffer, counted from the IR."""

from __future__ import annotations

from typing import NamedTuple

from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.node_ops import ReadOp, WriteOp
from rcgc.dialects.eri.shells import Layout
from rcgc.dialects.eri.stage_ops import SweepOp, layout_of
from rcgc.dialects.eri.terms import coefficients
from rcgc.passes.analyses.counts import Statistics, statistics, tiles


class Traffic(NamedTuple):
    per_primitive: int
    per_quartet: int
    """Once for each contracted quartet. The first primitive's saved loads are taken off."""


def _factored_accesses(layout: Layout) -> int:
    bra, ket = layout.spans
    # Five tables are written, and those of x and y are read whole.
    accesses = 7 * len(coefficients(bra.high, ket.high))
    for tile in tiles(layout):
        z_terms = sum(e + f + 1 for e in tile.bra_z for f in tile.ket_z if e + f)
        accesses += tile.xy_terms * (1 + tile.orders) + tile.repeats * z_terms
    return accesses


def buffer_traffic(kernel: KernelOp) -> Traffic:
    if kernel.tier_number != 2:
        return Traffic(0, 0)
    contract, sums = kernel.contract, kernel.contract.layout.size
    per_primitive, per_quartet = 0, sums
    if contract.in_buffer is not None or contract.whole_vrr:
        per_primitive, per_quartet = 2 * sums, -sums
    if contract.whole_vrr:
        per_primitive += _factored_accesses(contract.layout)
    for sweep in kernel.transforms:
        if isinstance(sweep, SweepOp):
            accesses = sum(isinstance(op, ReadOp | WriteOp) for op in sweep.body.ops)
            per_quartet += sweep.repeats * accesses
    # The conversion reads and writes each integral, and the digestion reads it. Forces only read.
    per_quartet += (1 if kernel.kernel_class.centres else 3) * layout_of(kernel.integrals).size
    return Traffic(8 * per_primitive, 8 * per_quartet)


def kernel_counts(kernel: KernelOp) -> Statistics:
    traffic = buffer_traffic(kernel)
    return statistics(kernel) | {
        "buffer_bytes": 8 * kernel.slot_count,
        "buffer_bytes_per_primitive": traffic.per_primitive,
        "buffer_bytes_per_quartet": traffic.per_quartet,
    }
