"""The rotations of occupied orbitals into empty ones, on which the matrices A and B act."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

SLAB = 32
"""The virtual orbitals in one block of rows, where a matrix between rotations is kept."""


class Spin(NamedTuple):
    occupied: np.ndarray
    virtual: np.ndarray
    """Both are [AO, orbital]."""
    gaps: np.ndarray
    """The differences of their energies, as [occupied, virtual]."""

    @staticmethod
    def of(coefficients: np.ndarray, energies: np.ndarray, occupations: np.ndarray) -> Spin:
        is_filled = np.asarray(occupations) > 0
        gaps = energies[~is_filled] - energies[is_filled, None]
        return Spin(coefficients[:, is_filled], coefficients[:, ~is_filled], gaps)


class Rotations:
    """A vector holds each spin's [occupied, virtual] in turn. A restricted one has one spin."""

    def __init__(self, spins: Sequence[Spin]) -> None:
        self.spins, self.aos = spins, len(spins[0].occupied)
        self.gaps = np.concatenate([spin.gaps.ravel() for spin in spins])

    def split(self, vectors: np.ndarray) -> list[np.ndarray]:
        """For each spin, as [vector, occupied, virtual]."""
        parts = np.split(vectors, [self.spins[0].gaps.size], axis=1)
        shapes = (spin.gaps.shape for spin in self.spins)
        return [own.reshape(len(own), *shape) for own, shape in zip(parts, shapes, strict=False)]

    @staticmethod
    def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    def densities(self, vectors: np.ndarray) -> np.ndarray:
        """As [spin, vector, AO, AO], with the virtual orbitals in the rows."""
        parts = zip(self.spins, self.split(vectors), strict=True)
        return np.array([(x @ own.virtual.T).swapaxes(1, 2) @ own.occupied.T for own, x in parts])

    def occupied_densities(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        """The same, from each spin's [vector, occupied, occupied]."""
        parts = zip(self.spins, matrices, strict=True)
        return np.array([own.occupied @ matrix @ own.occupied.T for own, matrix in parts])

    def projected(self, potentials: np.ndarray) -> np.ndarray:
        """The vectors of potentials that are laid out as those densities are."""
        parts = zip(self.spins, potentials, strict=True)
        return self.joined([(v @ own.occupied).swapaxes(1, 2) @ own.virtual for own, v in parts])
