"""The anchored SCF: most cycles on a surrogate, which exact builds correct and check.

Read `AnchoredScf.solve` first. Where a surrogate's error could change the outcome, this raises
`Misled`, and PySCF's own loop starts again from the same guess with exact potentials.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyscf.scf import hf

from rcgc.adapters.scf.context import Potentials, Run
from rcgc.adapters.scf.criteria import Criteria
from rcgc.adapters.scf.cycles import Cycles, Iterate, Options, Orbitals
from rcgc.adapters.scf.doubts import Progress, check_filling
from rcgc.engine.builds.densities import largest_magnitude
from rcgc.engine.surrogates.accuracy import Accuracy
from rcgc.engine.surrogates.anchored import AnchoredPotential, Misled

if TYPE_CHECKING:
    from rcgc.adapters.scf.coarse_grid import AnchoredGrids

# The cycle after one with this gradient is the first anchor.
_ROUGH_GRADIENT = 8e-3
# A surrogate that an exact build finds this far off is useless.
_HOPELESS_GRADIENT = 1.0
# A cycle gains about this factor, and an anchor this one until a check has measured it.
_CYCLE_GAIN, _ANCHOR_GAIN = 3.0, 1500.0
# Hartree-Fock's gaps are wide, so there a gradient costs less energy.
_LENIENCE_WITHOUT_A_GRID = 1.6
_MOST_ANCHORS = 5
# So that a run that reaches `max_cycle` ends as an exact one would.
_LAST_EXACT_CYCLES = 10
# A start is as good as converged if the first cycle moves its density less than this, or its energy
# less than this many times `conv_tol`.
_SMALL_STEP, _SMALL_DESCENT = 1e-4, 100


class Result(NamedTuple):
    """As `scf.hf.kernel` returns it."""

    is_converged: bool
    energy: float
    orbital_energies: Any
    coefficients: Any
    occupations: Any


class AnchoredScf:
    def __init__(
        self,
        run: Run,
        jk: AnchoredPotential,
        accuracy: Accuracy,
        overlap: np.ndarray,
        options: Options,
    ) -> None:
        self._run, self._mf, self._jk, self._options = run, run.mf, jk, options
        self._ranks, self._criteria = run.mf._rcgc.settings.ranks, Criteria.of(run.mf)
        if np.iscomplexobj(core := run.mf.get_hcore(run.mf.mol)):
            raise Misled("the orbitals are complex")
        self._cycles, self._progress = Cycles(run.mf, overlap, core, options), Progress()
        self._grids: AnchoredGrids | None = None
        if isinstance(run.mf, hf.KohnShamDFT):
            from rcgc.adapters.scf import coarse_grid

            self._grids = coarse_grid.AnchoredGrids(run.mf, accuracy.conditioning)
        # Of the surrogate's error, in the energy too, little may be left at the end.
        self._target = min(accuracy.gradient, accuracy.energy**0.5) / 2
        self._enough = self._target * (_LENIENCE_WITHOUT_A_GRID if self._grids is None else 1)
        self._anchors, self._anchor_gain = 0, _ANCHOR_GAIN
        self._anchor_gradient: float | None = None

    def solve(self, start: Any, is_good: bool) -> Result:
        """A good start is the density of an earlier run, and is the first anchor."""
        self._cycles.begin(start, self._potential(start, is_exact=is_good))
        orbitals = self._cycles.next_orbitals()
        if is_good and self._is_nearly_converged(orbitals):
            self._end_cycle(orbitals, is_exact=True)
            return self._finish_exactly()
        if is_good:
            self._anchor_at(start)
        else:
            check_filling(orbitals, self._ranks)
        self._end_cycle(orbitals, is_exact=False)
        while True:
            self._converge_on_surrogate()
            self._cycle(is_exact=True)
            if self._has_passed_check():
                return self._finish_on_surrogate()
            if not self._anchor_if_worthwhile():
                self._cycle(is_exact=True)
                return self._finish_exactly()

    # The phases

    def _is_nearly_converged(self, first: Orbitals) -> bool:
        start = self._cycles.latest
        if np.shape(first.density) != np.shape(start.orbitals.density):
            return False
        step = np.subtract(first.density, start.orbitals.density)
        descent = abs(np.sum(self._cycles.energy_slope() * step))
        is_near = largest_magnitude(step) < _SMALL_STEP
        return self._ranks.from_root(is_near or descent < _SMALL_DESCENT * self._criteria.energy)

    def _anchor_at(self, start: Any) -> None:
        self._jk.adopt_anchor()
        # The grid's correction is the difference between the two grids there.
        self._potential(start, is_exact=False)
        self._adopt_anchor()

    def _converge_on_surrogate(self) -> None:
        """Roughly before the first anchor, and afterwards as far as that anchor can be trusted."""
        goal = _ROUGH_GRADIENT
        if self._anchors:
            gradient = self._cycles.latest.gradient
            self._anchor_gradient = self._anchor_gradient or _CYCLE_GAIN * gradient
            trusted = self._anchor_gradient / self._anchor_gain
            goal = _CYCLE_GAIN * max(trusted, self._target / 2)
        while self._cycles.latest.gradient >= goal and self._has_cheap_cycles_left():
            self._cycle(is_exact=False)

    def _has_passed_check(self) -> bool:
        """Whether the exact cycle just taken ends the run."""
        exact = self._cycles.latest
        if exact.gradient < self._enough and abs(exact.change) < self._criteria.energy:
            return True
        if exact.gradient > _HOPELESS_GRADIENT:
            raise Misled("an exact build found it far off")
        density = exact.orbitals.density
        self._cheap_at_check = self._potential(density, is_exact=False)
        if exact.gradient >= self._enough or not self._anchors:
            return False
        # The cycle before had the surrogate's energy, so it is compared with the same.
        cheap_energy = self._cycles.energy_of(density, self._cheap_at_check)
        self._cycles.energy_of(density, exact.potential)
        change = self._ranks.from_root(cheap_energy - exact.energy + exact.change)
        return bool(abs(change) < self._criteria.energy)

    def _anchor_if_worthwhile(self) -> bool:
        """A failed check corrects the DIIS history. It is the next anchor, if much is left."""
        exact = self._cycles.latest
        self._cycles.move_history(np.asarray(exact.potential) - np.asarray(self._cheap_at_check))
        self._progress.start_anew()
        gain = self._anchor_gradient / exact.gradient if self._anchor_gradient else np.inf
        is_worth = exact.gradient > _CYCLE_GAIN * self._target and gain > _CYCLE_GAIN
        if not is_worth or self._anchors >= _MOST_ANCHORS or not self._has_cheap_cycles_left():
            return False
        self._anchor_gain, self._anchor_gradient = min(gain, _ANCHOR_GAIN), exact.gradient
        self._adopt_anchor()
        self._cycle(is_exact=False)
        return True

    def _finish_exactly(self) -> Result:
        """From here on all is as in PySCF's loop, but for the extra cycle after a surrogate."""
        while not self._cycles.meets(self._criteria):
            if self._cycles.count >= self._mf.max_cycle:
                if self._progress.has_met_surrogate and self._progress.is_close(self._criteria):
                    raise Misled(
                        "max_cycle came just before the end, which PySCF's own path may reach"
                    )
                return self._result(is_converged=False)
            self._cycle(is_exact=True)
        if self._progress.has_met_surrogate:
            return self._finish_on_surrogate()
        return self._result(not self._options.conv_check or self._extra_cycle(is_jk_exact=True))

    def _finish_on_surrogate(self) -> Result:
        """PySCF takes one more step, from the exact Fock matrix and without DIIS.

        That step is so small that the surrogate's J and K of it are closer than a screened build's.
        But it can raise the gradient, and if that passes the tolerance, the step is undone.
        """
        if not self._options.conv_check:
            return self._result(is_converged=True)
        checked = self._cycles.latest
        self._jk.adopt_anchor()
        is_converged = self._extra_cycle(is_jk_exact=False)
        is_determinant = not np.any(np.mod(checked.orbitals.occupations, 1))
        if self._cycles.latest.gradient < self._criteria.gradient or not is_determinant:
            self._cycles.save()
            return self._result(is_converged)
        self._return_to(checked)
        return self._result(is_converged=True)

    # Their parts

    def _has_cheap_cycles_left(self) -> bool:
        return self._cycles.count < self._mf.max_cycle - _LAST_EXACT_CYCLES

    def _potential(self, density: Any, is_exact: bool, is_jk_exact: bool = True) -> Any:
        self._run.potentials = Potentials(self._jk, self._grids, is_exact and is_jk_exact, is_exact)
        try:
            return self._mf.get_veff(self._mf.mol, density)
        finally:
            self._run.potentials = None

    def _adopt_anchor(self) -> None:
        self._jk.adopt_anchor()
        if self._grids is not None:
            self._grids.adopt_anchor()
        self._anchors += 1

    def _cycle(self, is_exact: bool) -> None:
        orbitals = self._cycles.next_orbitals()
        if self._progress.has_met_surrogate:
            check_filling(orbitals, self._ranks)
        self._end_cycle(orbitals, is_exact)

    def _end_cycle(self, orbitals: Orbitals, is_exact: bool) -> None:
        potential = self._potential(orbitals.density, is_exact)
        iterate = self._cycles.evaluate(orbitals, potential, f"cycle= {self._cycles.count}")
        self._progress.note(iterate, is_exact)
        if is_exact:
            self._cycles.save()
        self._cycles.report()

    def _extra_cycle(self, is_jk_exact: bool) -> bool:
        orbitals = self._cycles.orbitals_of(self._cycles.latest.fock)
        potential = self._potential(orbitals.density, True, is_jk_exact)
        self._cycles.evaluate(orbitals, potential, "Extra cycle ")
        if is_jk_exact:
            self._cycles.save()
        return self._cycles.meets(self._criteria.of_extra_cycle, is_extra=True)

    def _return_to(self, checked: Iterate) -> None:
        """The orbitals that passed the exact check, made canonical for their exact Fock matrix."""
        _, coefficients, occupations, density = checked.orbitals
        energies, coefficients = self._mf.canonicalize(coefficients, occupations, checked.fock)
        canonical = Orbitals(energies, coefficients, occupations, density)
        self._cycles.latest = replace(checked, orbitals=canonical)
        self._cycles.energy_of(density, checked.potential)
        self._cycles.save()

    def _result(self, is_converged: bool) -> Result:
        self._mf.cycles = self._cycles.count
        self._mf.post_kernel(self._cycles.state())
        latest = self._cycles.latest
        return Result(is_converged, latest.energy, *latest.orbitals[:3])
