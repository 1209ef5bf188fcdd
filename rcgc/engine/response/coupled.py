"""The orbitals' response to moving the nuclei (CPHF), and its part of the Hessian.

A change U of the occupied orbitals has a part within them, which the overlap fixes, and a rotation
into the virtual ones, which is solved for. With h the perturbation and G the response of the
potential, the Hessian gets

    h_x.U_y + U_x.h_y + U_x.(gaps + G) U_y,

which is stationary in the rotation. So its error is quadratic in the residual r, and adding
r_x.s_y, where s is a cheap solution for the step that remains, removes most of that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rcgc.backends.cpu.threads import slices
from rcgc.engine.response.rotations import Rotations
from rcgc.engine.response.subspace import Subspace
from rcgc.engine.surrogates.anchored import Misled

# A residual's size is r.r / gaps, which is about the error that it leaves in the Hessian. Below
# this, the cheap step leaves under 1e-6 even if it is 10% off.
_ACCEPTED_SIZE, _LEAST_SIZE = 2e-6, 1e-14
# Cheap solutions aim for these shares of that size.
_BEFORE_AN_ANCHOR, _AT_THE_END = 0.3, 0.05
_LEAST_GAP = 0.02
# A round that gains less than this shows that the cheap operator misleads.
_LEAST_GAIN = 0.1
# A batch of perturbations needs about this many rows for each, with their images and copies.
_BYTES_FOR_AN_ELEMENT = 12 * 32


class Perturbations(NamedTuple):
    virtual: np.ndarray
    """h between occupied and virtual orbitals, as vectors of rotations."""
    occupied: Sequence[np.ndarray]
    within: Sequence[np.ndarray]
    """h and U between occupied orbitals, as each spin's [perturbation, occupied, occupied]."""


class Cheap(NamedTuple):
    """The methods of a `CheapResponse`."""

    apply: Callable[[np.ndarray, int], np.ndarray]
    of_occupied: Callable[[Sequence[np.ndarray]], np.ndarray]


class Limits(NamedTuple):
    cycles: int
    tightening: float
    """Of the accepted error, from 0 to 1."""
    room: float
    """In bytes, for the subspace."""
    sets: int
    """In one exact product."""


class NotConverged(Exception):
    """Not even with exact products."""


class CoupledEquations:
    def __init__(
        self,
        rotations: Rotations,
        response: Callable[[np.ndarray], np.ndarray],
        limits: Limits,
        report: Callable[[str], None],
    ) -> None:
        """`response` gives the exact potentials of symmetric [spin, set, AO, AO] densities."""
        self._rotations, self._response, self._report = rotations, response, report
        self._most_cycles, self._sets = limits.cycles, limits.sets
        self._accepted = max(limits.tightening * _ACCEPTED_SIZE, _LEAST_SIZE)
        self._denominators = np.abs(rotations.gaps).clip(_LEAST_GAP)
        self._batch = max(3, int(limits.room / (_BYTES_FOR_AN_ELEMENT * len(rotations.gaps))))
        self.exact_products = 0

    def hessian(self, given: Perturbations, cheap: Cheap | None) -> np.ndarray:
        """For one electron in each orbital, as [perturbation, perturbation]."""
        joined, count = self._rotations.joined, len(given.virtual)
        within, occupied = joined(given.within), joined(given.occupied)
        turns, residuals, steps = (np.zeros(given.virtual.shape) for _ in range(3))
        potentials = np.zeros(within.shape)
        for batch in slices(count, self._batch):
            own = given.virtual[batch], [each[batch] for each in given.within]
            try:
                solution = self._solve(*own, cheap)
            except (Misled, np.linalg.LinAlgError) as error:
                if cheap is None:
                    raise NotConverged(str(error)) from None
                self._report(f"going on with exact products alone, because {error}")
                solution = self._solve(*own, cheap := None)
            turns[batch], residuals[batch], steps[batch], potentials[batch] = solution
        whole = (given.virtual + residuals) @ turns.T + residuals @ steps.T
        whole += (2 * occupied + potentials) @ within.T
        return np.asarray((whole + whole.T) / 2)

    def _exactly(self, turns: np.ndarray, within: Sequence[np.ndarray]) -> list[np.ndarray]:
        """(gaps + G) U, as rotations and between occupied orbitals."""
        rotations, outer, inner = self._rotations, [], []
        for sets in slices(len(turns), self._sets):
            half = rotations.densities(turns[sets])
            if within:
                half += rotations.occupied_densities([own[sets] for own in within])
            potentials = self._response(half + half.swapaxes(2, 3))
            outer.append(rotations.gaps * turns[sets] + rotations.projected(potentials))
            spins = zip(rotations.spins, potentials, strict=True)
            inner.append(rotations.joined([own.occupied.T @ v @ own.occupied for own, v in spins]))
        self.exact_products += len(turns)
        return [np.vstack(outer), np.vstack(inner)]

    def _sizes(self, residuals: np.ndarray) -> np.ndarray:
        return np.asarray((residuals**2 / self._denominators).sum(axis=1))

    def _solve(
        self, virtual: np.ndarray, within: Sequence[np.ndarray], cheap: Cheap | None
    ) -> tuple[np.ndarray, ...]:
        """The rotations, their exact residuals, the steps left, and G U within the occupied."""
        space, turns = Subspace(virtual.shape[1]), np.zeros(virtual.shape)

        def operator(vectors: np.ndarray) -> np.ndarray:
            return self._exactly(vectors, [])[0] if cheap is None else cheap.apply(vectors, 1)

        residuals = virtual + (
            cheap.of_occupied(within) if cheap else self._exactly(turns, within)[0]
        )
        goals = np.full(len(virtual), _BEFORE_AN_ANCHOR * self._accepted)
        steps = self._steps(space, operator, residuals, goals)
        potentials = np.zeros(self._rotations.joined(within).shape)
        is_open, largest = np.ones(len(virtual), bool), np.inf
        while is_open.any():
            turns[is_open] += steps[is_open]
            images, inner = self._exactly(turns[is_open], [own[is_open] for own in within])
            residuals[is_open], potentials[is_open] = virtual[is_open] + images, inner
            sizes = self._sizes(residuals)
            self._report(
                f"after {self.exact_products} exact products, "
                f"the Hessian's error is about {sizes.max():.1g} before its correction"
            )
            if sizes.max() > max(_LEAST_GAIN * largest, self._accepted):
                raise Misled("the anchors converge too slowly")
            largest, is_open = sizes.max(), sizes > self._accepted
            goals = self._accepted * np.where(is_open, _BEFORE_AN_ANCHOR, _AT_THE_END)
            steps = self._steps(space, operator, residuals, goals)
            # Near an instability, the gaps are a poor guide to the error.
            is_open |= np.abs((residuals * steps).sum(axis=1)) > self._accepted
        return turns, residuals, steps, potentials

    def _steps(
        self,
        space: Subspace,
        operator: Callable[[np.ndarray], np.ndarray],
        residuals: np.ndarray,
        goals: np.ndarray,
    ) -> np.ndarray:
        """Solves `operator(steps) = -residuals` in one subspace, to a size for each."""
        for _ in range(self._most_cycles + 1):
            basis, images, matrix = space.span
            weights = -np.linalg.solve(matrix, basis @ residuals.T).T
            left = residuals + weights @ images
            if not np.isfinite(left).all():
                raise Misled("the operator gave a NaN or an infinity")
            is_open = self._sizes(left) > goals
            directions = space.new_directions(left[is_open] / self._denominators)
            if not len(directions):
                return np.asarray(weights @ basis)
            space.extend(directions, operator(directions))
        raise Misled("the iterations stalled")
