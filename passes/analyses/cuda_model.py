"""A model of a kernel's time on one multiprocessor of an A100.

Three things take time, and overlap in part: the arithmetic pipe, the memory pipe, and the wait of a
block's busiest warp, which the resident blocks share. The model adds them as squares. Its input is
what the warps do, either counted by `cuda-host` or estimated from the IR.
"""

from __future__ import annotations

from math import hypot
from typing import NamedTuple

from rcgc.dialects.warps import WARP
from rcgc.passes.analyses.occupancy import resident_warps

CYCLES_IN_A_SECOND = 108 * 1.41e9
"""Of all multiprocessors together."""

# Cycles for which the arithmetic pipe is busy with one warp's instruction.
_FP64, _FP32 = 1.0, 0.5
# The same for the memory pipe. L1 gives 64 bytes in a cycle. What goes on to L2 takes a cycle for
# each 32, and an atomic again for each lane that collides. Shared memory takes one for a wavefront.
_LOADED_SECTOR, _WRITTEN_SECTOR = 0.5, 1.0
# A buffer outgrows L2. Each sector goes to device memory and back, at 10 bytes a cycle.
_BUFFERED_SECTOR = 6.4
# So does the part of the resident threads' stacks beyond one multiprocessor's share of L2.
_L2_BYTES = (40 << 20) / 108
# Cycles that a warp waits for an instruction, given that a few of its own are under way at once.
_ARITHMETIC_WAIT, _SHARED_WAIT, _MEMORY_WAIT = 6.0, 8.0, 35.0
SECTOR_BYTES = 32


class Counts(NamedTuple):
    """Instructions are a warp's, however many of its lanes are active."""

    fp64: float = 0
    fp32: float = 0
    lanes: float = 0
    """Active ones, summed over the arithmetic instructions."""
    loads: float = 0
    load_sectors: float = 0
    stores: float = 0
    store_sectors: float = 0
    atomics: float = 0
    atomic_sectors: float = 0
    collisions: float = 0
    """Lanes whose atomic goes to the same address as an earlier lane's."""
    shared: float = 0
    wavefronts: float = 0
    bank_conflicts: float = 0
    warp_operations: float = 0
    barriers: float = 0
    primitives: float = 0
    """Runs of the Boys function."""
    busiest_arithmetic: float = 0
    """These three are of the busiest warp between each two barriers of a block."""
    busiest_memory: float = 0
    busiest_shared: float = 0
    loop_busiest: float = 0
    """The same warp's instructions of all kinds, in the loop over primitives alone."""
    loop_mean: float = 0

    @property
    def imbalance(self) -> float:
        return self.loop_busiest / self.loop_mean if self.loop_mean else 1.0


class Footprint(NamedTuple):
    threads: int
    registers: int
    shared_bytes: int
    spill_store_bytes: float = 0
    """That a lane moves, summed over the warps as `Counts` are."""
    spill_load_bytes: float = 0
    stack_bytes: int = 0


def cycles(counts: Counts, footprint: Footprint, arch: str) -> float:
    threads, registers, shared_bytes, stored, loaded, stack_bytes = footprint
    blocks = max(1, resident_warps(threads, registers, shared_bytes, arch) * WARP // threads)
    arithmetic = _FP64 * counts.fp64 + _FP32 * counts.fp32
    read = counts.load_sectors + loaded * WARP / SECTOR_BYTES
    written = counts.atomic_sectors + stored * WARP / SECTOR_BYTES
    memory = _LOADED_SECTOR * read + _WRITTEN_SECTOR * (written + counts.collisions)
    memory += _BUFFERED_SECTOR * counts.store_sectors + counts.wavefronts + counts.warp_operations
    beyond_l2 = 1 - _L2_BYTES / max(_L2_BYTES, stack_bytes * threads * blocks)
    memory += _BUFFERED_SECTOR * beyond_l2 * stored * WARP / SECTOR_BYTES
    # The compiler knows where its spills are, and asks for them early.
    spills_of_a_warp = (stored + loaded) / 8 / (threads / WARP)
    waiting = (
        _ARITHMETIC_WAIT * counts.busiest_arithmetic
        + _SHARED_WAIT * (counts.busiest_shared + spills_of_a_warp)
        + _MEMORY_WAIT * counts.busiest_memory
    )
    return hypot(arithmetic, memory, waiting / blocks)
