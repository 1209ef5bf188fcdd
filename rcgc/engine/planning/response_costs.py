"""What the cheap operator of a response would take, in each of its forms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from rcgc.engine.options import Settings
from rcgc.engine.planning.rates import Rates
from rcgc.engine.planning.scf_costs import Scf, ScfCosts
from rcgc.engine.planning.workload import estimate_workload
from rcgc.engine.response.interaction import Interaction
from rcgc.engine.response.rotations import SLAB

# For the exact products and the subspaces, at the least.
_WORKING_BYTES = 200e6
_CALLS = 15


class Response(NamedTuple):
    """One solution, as far as its cost goes."""

    shapes: Sequence[tuple[int, ...]]
    """The occupied and the virtual orbitals of each spin."""
    interaction: Interaction
    signs: Sequence[int]
    """Of the matrices A + sign B that it needs."""
    products: float


class ResponseCosts(ScfCosts):
    def __init__(self, scf: Scf, response: Response, rates: Rates, settings: Settings) -> None:
        super().__init__(scf, rates, settings)
        self._response, self._exchanges = response, len(response.interaction.exchanges)
        self._occupied = sum(occupied for occupied, _ in response.shapes)
        self._elements = sum(o**2 * v * (v + SLAB) / 2 for o, v in response.shapes)
        """Of one exchange matrix."""

    def by_screening(self) -> float:
        response = self._response
        workload = estimate_workload(self._scf.groups, self._scf.accuracy.screened_threshold)
        # Only A + B needs no antisymmetric density.
        densities = len(response.shapes) * (1 if response.signs == (1,) else 2) * response.products
        digestion = (12 if self._exchanges else 4) * densities * workload.integrals.sum()
        flops = len(response.interaction.omegas) * (_CALLS * workload.flops.sum() + digestion)
        return float(flops / (self._rates.kernel_flops * self._single_gain))

    def by_fitting(self, functions: int, keeps_matrix: bool) -> float:
        response, rates, aos = self._response, self._rates, self._scf.aos
        size, operators = self._fitted_rows * functions, len(response.interaction.omegas)
        set_up = size * (rates.three_centre_integral + functions / rates.single_flops)
        set_up += 1.5 * functions**3 / rates.double_flops
        if keeps_matrix:
            flops = (1 if response.signs == (0,) else 3) * self._elements * functions
        else:
            flops = (
                response.products
                * self._occupied
                * (4 * size + 2 * aos * self._occupied * functions)
            )
        return operators * set_up + self._exchanges * flops / rates.single_flops

    def fits(self, functions: int, keeps_matrix: bool) -> bool:
        response, aos = self._response, self._scf.aos
        operators = len(response.interaction.omegas)
        halves = 2 * aos * max(SLAB, *(occupied for occupied, _ in response.shapes))
        integrals = 4 * functions * (self._fitted_rows + halves) + self._metric_bytes(functions)
        kept = 4.0 * functions * operators * aos * self._occupied
        if keeps_matrix:
            kept += 4 * self._elements * len(response.signs) * bool(self._exchanges)
            return kept + max(integrals, _WORKING_BYTES) < self._scf.room
        return kept + operators * integrals + _WORKING_BYTES < self._scf.room
