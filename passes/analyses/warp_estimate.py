"""What the warps of a kernel would do under a placement, from its IR alone.

These are the counts that `cuda-host` makes, for a made-up but usual list of quartets. They let a
pass compare placements without a compiler.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from math import gcd, prod
from typing import NamedTuple

import numpy as np

from rcgc.dialects.eri.contraction_ops import FactoredVrrOp
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.dialects.eri.terms import AXES
from rcgc.dialects.slots import Team, fullest_moment
from rcgc.dialects.target import target_of
from rcgc.dialects.warps import THREADS, WARP
from rcgc.passes.analyses.counts import sweep_graphs
from rcgc.passes.analyses.cuda_model import SECTOR_BYTES, Counts, Footprint, cycles
from rcgc.passes.analyses.even_split import LoopCost, Splitter
from rcgc.passes.analyses.liveness import peak_live
from rcgc.passes.analyses.traffic import gpu_register_budget
from rcgc.passes.analyses.work import Dealer, by_warp, graph_work, phases_of

# A warp runs this many times more primitives for an s or a p shell. Higher ones have just one.
_PRIMITIVES = {0: 1.8, 1: 1.5}
# For the task, its two pairs and their places in the matrices, which every warp needs.
_TASK_LOADS = 20
# The Boys function and the factors: instructions, and further ones for each order.
_OPENING_ARITHMETIC, _FOR_AN_ORDER = 35, 12
# Loads for a primitive, and the sectors that they touch for each quartet of a warp.
_OPENING_LOADS, _OPENING_SECTORS = 20, 5.5
# The share of a warp's quartets whose elements of a matrix lie in a sector of their own.
_SCATTERED = 0.6
CONTRACTIONS = 6
_REGISTERS_BESIDE_VALUES = 60
# In a loop, ptxas spills about this much more than the best eviction would.
_WORSE_THAN_IDEAL = 2.0
_WAVEFRONT_BYTES = 128
_ALONE = Team(WARP, 1)


class Estimate(NamedTuple):
    """For one quartet."""

    counts: Counts
    footprint: Footprint

    def cycles(self, arch: str) -> float:
        return cycles(self.counts, self.footprint, arch)


class CompiledArithmetic(NamedTuple):
    """A thread's instructions, as the compiler made them."""

    loops: list[int]
    """In each loop over primitives, without a factored VRR's table and tiles."""
    table: int
    sweeps: int
    """With all their repeats."""


class _Tally:
    """One turn of a team, or of a warp whose threads work alone."""

    def __init__(self, team: Team, memory: str, element_bytes: int) -> None:
        self.team, self.warps, self._memory, self._bytes = (
            team,
            team.threads // WARP,
            memory,
            element_bytes,
        )
        self.totals = dict.fromkeys(Counts._fields, 0.0)

    def add(self, **amounts: float) -> None:
        for name, amount in amounts.items():
            self.totals[name] += amount

    def phase(
        self, work: np.ndarray, loads: object = 0, runs: float = 1, in_loop: bool = False
    ) -> None:
        """Between two barriers: each warp's arithmetic and accesses to tensors, and global ones."""
        arithmetic, accesses = runs * work.T
        memory, shared = runs * np.broadcast_to(np.asarray(loads, float), self.warps), 0 * accesses
        self.add(**{"fp64" if self._bytes == 8 else "fp32": arithmetic.sum()}, loads=memory.sum())
        if self._memory == "shared":
            shared = accesses
            self.add(
                shared=shared.sum(), wavefronts=shared.sum() * WARP * self._bytes / _WAVEFRONT_BYTES
            )
        elif self._memory == "global":
            memory, sectors = memory + accesses, accesses.sum() * WARP * self._bytes / SECTOR_BYTES
            self.add(load_sectors=sectors / 2, store_sectors=sectors / 2)
        every = arithmetic + memory + shared
        busiest = every.argmax()
        self.add(busiest_arithmetic=arithmetic[busiest], busiest_memory=memory[busiest])
        self.add(busiest_shared=shared[busiest])
        if in_loop:
            self.add(loop_busiest=every.max(), loop_mean=every.mean())

    def shared_out(self, count: int, work: np.ndarray) -> np.ndarray:
        """Each warp's work, for a loop whose iterations go to the parts in turn."""
        steps = -(-count // (WARP // self.team.quartets))
        return by_warp(np.tile(work, (steps, 1)), self.warps)


class Estimator:
    """For a kernel whose stages are lowered."""

    def __init__(self, kernel: KernelOp) -> None:
        self._kernel, contract = kernel, kernel.contract
        self.primitives = prod(_PRIMITIVES.get(l, 1) for l in kernel.quartet)
        self._opening = _OPENING_ARITHMETIC + _FOR_AN_ORDER * kernel.kernel_class.order
        sweeps = list(sweep_graphs(kernel))
        self._alive = [
            max(op.source.size, op.target.size) + peak_live(block) for op, block in sweeps
        ]
        self._sweeps = [(op.repeats, graph_work(block)) for op, block in sweeps]
        self._result = layout_of(kernel.integrals)
        self.slots = fullest_moment(kernel.lifetimes())
        self._registers = gpu_register_budget(kernel)
        self.splitters = []
        if isinstance(vrr := contract.whole_vrr, FactoredVrrOp):
            self._table = graph_work(vrr.body.block)
            self._dealers = [Dealer(own, contract.layout.weights) for own in phases_of(vrr.loops)]
        else:
            weights = contract.layout.weights
            self.splitters = [
                Splitter(block, weights, self._registers) for block in contract.blocks
            ]

    @property
    def memory(self) -> str:
        """Even in Tier 1 a factored VRR's tensors are off the chip, since loops address them."""
        memory = self._kernel.memory or "registers"
        return "global" if memory == "registers" and not self.splitters else memory

    def present_loops(self) -> list[LoopCost]:
        return [each.cost(each.whole) for each in self.splitters]

    def as_placed(self) -> Estimate:
        return self.estimate(self.memory, self._kernel.team, self.present_loops())

    def as_compiled(self, compiled: CompiledArithmetic) -> Estimate:
        """`as_placed`, with the compiler's arithmetic for the IR's."""
        own, loops, counts = copy(self), self.present_loops(), compiled.loops
        if len(counts) != len(loops):
            counts = [max(counts)] * len(loops)
        loops = [loop._replace(arithmetic=count) for loop, count in zip(loops, counts, strict=True)]
        own._opening = 0 if loops else max(compiled.loops)
        if not loops:
            own._table = np.array([compiled.table, self._table[1]])
        scale = compiled.sweeps / max(1, sum(repeats * work[0] for repeats, work in self._sweeps))
        own._sweeps = [(repeats, work * [scale, 1]) for repeats, work in self._sweeps]
        return own.estimate(self.memory, self._kernel.team, loops)

    def estimate(self, memory: str, team: Team | None, loops: Sequence[LoopCost]) -> Estimate:
        element_bytes = self._kernel.element_bytes
        tally = _Tally(team or _ALONE, memory, element_bytes)
        tally.phase(np.zeros((tally.warps, 2)), _TASK_LOADS)
        if loops:
            self._unrolled(tally, loops)
        else:
            self._factored(tally)
        for repeats, work in self._sweeps:
            tally.phase(tally.shared_out(repeats, work))
        if self._kernel.kernel_class.is_derivative:
            self._contract_with_densities(tally)
        else:
            self._digest(tally)
        runs = _WORSE_THAN_IDEAL * self.primitives
        stores = runs * sum(loop.spill_stores for loop in loops)
        loads = runs * sum(loop.spill_loads for loop in loops)
        if memory == "registers":
            # Each sweep stores what does not fit, and the next stage loads it.
            moved = sum(max(0, alive - self._registers) for alive in self._alive)
            stores, loads = stores + moved, loads + moved
        values = (
            max((loop.values for loop in loops), default=self._registers)
            if not team
            else self._registers
        )
        cap = target_of(self._kernel).max_registers
        registers = min(cap, _REGISTERS_BESIDE_VALUES + values * element_bytes // 4)
        quartets, threads = tally.team.quartets, team.threads if team else THREADS
        # The warps of a block run side by side.
        side_by_side = threads / tally.team.threads
        counts = {
            n: v / quartets / (side_by_side if n.startswith("busiest") else 1)
            for n, v in tally.totals.items()
        }
        shared_bytes = quartets * self.slots * element_bytes if team else 0
        stores, loads = (each * element_bytes / quartets for each in (stores, loads))
        return Estimate(
            Counts(**counts), Footprint(threads, registers, shared_bytes, stores, loads)
        )

    def _openings(self, tally: _Tally, count: int) -> None:
        runs = self.primitives * count
        tally.add(primitives=runs, load_sectors=runs * _OPENING_SECTORS * tally.team.quartets)

    def _unrolled(self, tally: _Tally, loops: Sequence[LoopCost]) -> None:
        team, work, count = tally.team, np.zeros((tally.warps, 2)), np.zeros(tally.warps)
        in_buffer = self._kernel.contract.in_buffer is not None and not tally.warps > 1
        for number, loop in enumerate(loops):
            warp = number % team.parts * team.quartets // WARP
            accesses = loop.sums * (2 if in_buffer else 1 / self.primitives)
            work[warp] += self._opening + loop.arithmetic, accesses
            count[warp] += 1
        self._openings(tally, len(loops))
        tally.phase(work, count * _OPENING_LOADS, self.primitives, in_loop=True)

    def _factored(self, tally: _Tally) -> None:
        self._openings(tally, tally.warps)
        tables = tally.shared_out(len(AXES), self._table) + np.array([self._opening, 0])
        tally.phase(tables, _OPENING_LOADS, self.primitives, in_loop=True)
        for dealer in self._dealers:
            tally.phase(dealer.deal(tally.team)[1], 0, self.primitives, in_loop=True)

    def _digest(self, tally: _Tally) -> None:
        """As `shared.cuh` deals the six contractions."""
        a, b, c, d = (len(shell.components) for shell in self._result.shells)
        warps, quartets = tally.warps, tally.team.quartets
        shares, at_once = warps // gcd(warps, CONTRACTIONS), WARP // quartets
        steps = []
        for outputs in (a * b, c * d, a * c, b * d, a * d, b * c):
            inputs = self._result.size // outputs
            for share in range(shares):
                rounds = len(range(share * at_once, outputs, shares * at_once))
                steps.append([rounds * inputs, rounds * inputs, rounds + inputs * bool(rounds)])
                tally.add(load_sectors=bool(rounds) * inputs * quartets * _SCATTERED)
            tally.add(atomic_sectors=outputs * quartets * _SCATTERED)
            tally.add(collisions=outputs * quartets * (1 - _SCATTERED))
        work = by_warp(np.array(steps, float), warps)
        tally.phase(work[:, :2], work[:, 2])

    def _contract_with_densities(self, tally: _Tally) -> None:
        derivatives = self._result.derivative_count
        elements = self._result.size // derivatives
        work = tally.shared_out(elements, np.array([derivatives + 5, derivatives, CONTRACTIONS]))
        tally.add(load_sectors=CONTRACTIONS * elements * tally.team.quartets * _SCATTERED)
        tally.phase(work[:, :2], work[:, 2])
