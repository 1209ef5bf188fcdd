"""The cheap operator: the gaps, the J and K of a surrogate, and a coarse grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from rcgc.backends.cpu.threads import slices
from rcgc.engine.response.interaction import Interaction
from rcgc.engine.response.rotations import Rotations
from rcgc.engine.surrogates.accuracy import Request
from rcgc.engine.surrogates.screened import Screened

Term = Callable[[np.ndarray], np.ndarray]
"""The grid's or a solvent's potentials, for the symmetric part of [spin, set, AO, AO] densities."""


class Coupling(Protocol):
    """The terms of A + sign B that are two-electron integrals."""

    def apply(self, vectors: np.ndarray, sign: int) -> np.ndarray: ...

    def of_occupied(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        """The potential of symmetric densities between occupied orbitals, as rotations."""
        ...


class ScreenedCoupling:
    """Through AO matrices, so it needs next to no memory."""

    def __init__(self, rotations: Rotations, interaction: Interaction, builds: Screened) -> None:
        self._rotations, self._interaction, self._builds = rotations, interaction, builds

    def apply(self, vectors: np.ndarray, sign: int) -> np.ndarray:
        densities = self._rotations.densities(vectors)
        return self._of_densities(densities + sign * densities.swapaxes(2, 3))

    def of_occupied(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        return self._of_densities(self._rotations.occupied_densities(matrices))

    def _of_densities(self, densities: np.ndarray) -> np.ndarray:
        (for_j, for_k), potentials = self._interaction, np.zeros(densities.shape)
        for omega in self._interaction.omegas:
            request = Request(bool(for_j) and omega is None, omega in for_k, omega)
            coulomb, exchange = self._builds.change(None, densities, request, is_rough=True)
            if coulomb is not None:
                potentials += for_j * coulomb.sum(axis=0)
            if exchange is not None:
                potentials -= for_k[omega] * exchange
        return self._rotations.projected(potentials)


class CheapResponse:
    """With MPI, every method is collective."""

    def __init__(
        self,
        rotations: Rotations,
        coupling: Coupling,
        terms: Sequence[Term],
        most_sets: int,
    ) -> None:
        self._rotations, self._coupling, self._terms = rotations, coupling, terms
        self._most_sets = most_sets

    def apply(self, vectors: np.ndarray, sign: int) -> np.ndarray:
        """Multiplies each row by A + sign B, where the sign is 1, 0 or -1."""
        rotations, images = self._rotations, self._rotations.gaps * vectors
        for own in slices(len(vectors), self._most_sets):
            images[own] += self._coupling.apply(vectors[own], sign)
            if self._terms and sign >= 0:
                images[own] += (1 + sign) * self._of_terms(rotations.densities(vectors[own]))
        return images

    def of_occupied(self, within: Sequence[np.ndarray]) -> np.ndarray:
        """As for A + B, but of changes that stay within the occupied orbitals."""
        rotations, images = self._rotations, np.zeros((len(within[0]), len(self._rotations.gaps)))
        for own in slices(len(images), self._most_sets):
            matrices = [each[own] + each[own].swapaxes(1, 2) for each in within]
            images[own] = self._coupling.of_occupied(matrices)
            if self._terms:
                images[own] += self._of_terms(rotations.occupied_densities(matrices))
        return images

    def _of_terms(self, densities: np.ndarray) -> np.ndarray:
        return self._rotations.projected(np.sum([term(densities) for term in self._terms], axis=0))
