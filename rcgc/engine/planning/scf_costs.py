"""What a whole SCF would take with each surrogate, with none, and with PySCF's density fitting."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rcgc.backends.layouts import PairGroup
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.quartets import Quartet
from rcgc.engine.options import Settings
from rcgc.engine.planning.rates import Rates
from rcgc.engine.planning.storage import stored_bytes
from rcgc.engine.planning.workload import estimate_workload
from rcgc.engine.surrogates.accuracy import Accuracy, Request

# Fitting also needs room for its metric and for a slab of each thread.
_METRIC_COPIES = 3


class Scf(NamedTuple):
    """One SCF, as far as its cost goes."""

    groups: Sequence[PairGroup]
    aos: int
    tolerance: float
    accuracy: Accuracy
    requests: Sequence[Request]
    occupied: Sequence[int]
    """For each density."""
    points: float
    coarse_points: float
    has_good_start: bool
    is_repeated: bool
    """A second run at one geometry suggests more, which would share the stored integrals."""
    room: float


class ScfCosts:
    def __init__(self, scf: Scf, rates: Rates, settings: Settings) -> None:
        self._scf, self._rates, self._ranks = scf, rates, settings.ranks.size
        self._cycles = rates.cycles_from_a_good_start if scf.has_good_start else rates.cycles
        self._single_gain = rates.single_gain if settings.precision == "mixed" else 1
        self._exact = self._direct(scf.tolerance, 1)
        threshold = scf.accuracy.fitted_threshold
        counts = ((group.pairs["bound"] >= threshold).sum() for group in scf.groups)
        self._fitted_rows = int(np.dot(list(counts), [g.kind.packed_size for g in scf.groups]))

    def _grid(self, points: float) -> float:
        scf, rates = self._scf, self._rates
        return len(scf.occupied) * points * rates.on_grid(scf.aos) / self._ranks

    def _own_work(self, cycles: float) -> float:
        products = cycles * len(self._scf.occupied) * self._rates.pyscf_products_in_a_cycle
        return products * 2 * self._scf.aos**3 / self._rates.double_flops

    def _direct(self, threshold: float, gain: float) -> tuple[float, float, float]:
        """For all operators: a build that stores nothing, one that stores, and one that reads."""
        scf, rates, share = self._scf, self._rates, len(self._scf.requests) / self._ranks
        workload = estimate_workload(scf.groups, threshold)
        is_single = np.full(workload.flops.shape, gain > 1)
        sizes = share * stored_bytes(scf.groups, workload, is_single, threshold).ravel()
        seconds = share * workload.seconds(rates).ravel() / gain
        order = np.argsort(-seconds / sizes.clip(1))
        sizes, seconds = sizes[order], seconds[order]
        room = scf.room if rates.stores_integrals else 0
        stored = np.clip((room - (np.cumsum(sizes) - sizes)) / sizes.clip(1), 0, 1)
        storing = seconds.sum() + stored @ sizes / rates.new_bytes
        return seconds.sum(), storing, (1 - stored) @ seconds + stored @ sizes / rates.read_bytes

    def _exact_cycles(self) -> float:
        """All but J and K."""
        return self._cycles * self._grid(self._scf.points) + self._own_work(self._cycles)

    def none(self) -> float:
        _, first, later = self._exact
        first = later if self._scf.is_repeated else first
        return first + self._rates.later_builds * (self._cycles - 1) * later + self._exact_cycles()

    def _around_a_surrogate(self) -> float:
        scf, rates, cycles = self._scf, self._rates, self._cycles + self._rates.further_cycles
        grids = rates.fine_grids * self._grid(scf.points)
        grids += (cycles + rates.fine_grids) * self._grid(scf.coarse_points)
        exact = rates.exact_builds * self._exact[0]
        return float(rates.surrogate_set_up + exact + grids + self._own_work(cycles + 1))

    def screened(self) -> float:
        _, first, later = self._direct(self._scf.accuracy.screened_threshold, self._single_gain)
        return self._around_a_surrogate() + first + self._cycles * later

    def fitted_bytes(self, functions: int) -> float:
        scf = self._scf
        operators = {request.omega or 0 for request in scf.requests}
        exchanges = sum(request.with_k for request in scf.requests)
        orbitals = exchanges * sum(scf.occupied) + max(scf.occupied) * min(1, exchanges)
        elements = len(operators) * self._fitted_rows + scf.aos * orbitals
        return 4.0 * functions * elements + self._metric_bytes(functions)

    @staticmethod
    def _metric_bytes(functions: int) -> float:
        return 8.0 * _METRIC_COPIES * functions**2

    def fitted_classes(self, auxmol: Any) -> set[KernelClass]:
        return {
            KernelClass(Quartet(group.kind.first.l, group.kind.second.l, l, 0), lone_sides=1)
            for group in self._scf.groups
            for l in set(auxmol._bas[:, 1].tolist())
        }

    def fitted(self, functions: int) -> float:
        """Every rank does all of it."""
        scf, rates, size = self._scf, self._rates, self._fitted_rows * functions
        seconds = self._around_a_surrogate()
        for request in scf.requests:
            seconds += size * (rates.three_centre_integral + 4 / rates.new_bytes)
            seconds += 1.5 * functions**3 / rates.double_flops
            cycle = len(scf.occupied) * 8 * size / rates.read_bytes
            if request.with_k:
                seconds += size * functions / rates.single_flops
                flops = (5 * self._fitted_rows + 1.5 * scf.aos**2) * functions * sum(scf.occupied)
                cycle += cycle + flops / rates.single_flops
            seconds += (self._cycles + 1) * cycle
        return seconds

    def by_density_fitting(self, functions: int) -> float:
        """PySCF's, in FP64 and without screening, with the grid on our kernels."""
        scf, rates, size = self._scf, self._rates, self._scf.aos**2 / 2 * functions
        seconds = self._exact_cycles()
        for request in scf.requests:
            cycle = 16 * size / rates.read_bytes
            if request.with_k:
                seconds += size * functions / rates.double_flops
                cycle += 6 * size * sum(scf.occupied) / rates.double_flops
            seconds += size * rates.pyscf_three_centre_integral + self._cycles * cycle
        return seconds
