"""The cheap operator's Coulomb and exchange terms from fitted integrals, in FP32.

Here i and j are occupied orbitals, a and b virtual ones, and P is a fitting function. Exchange adds
(ij|ab) + sign (ib|ja) to A + sign B. Making that matrix costs as much as about 15 products without
it, and a product with it next to nothing, so it is kept where it fits.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rcgc.backends.cpu.blas_threads import blas_threads
from rcgc.backends.cpu.threads import parallel_map, parallel_sum
from rcgc.engine.response.interaction import Interaction
from rcgc.engine.response.rotations import SLAB, Rotations, Spin
from rcgc.engine.surrogates.fitted_integrals import FittedIntegrals

_PIECE = 8


def _single(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float32)


class _Factors(NamedTuple):
    """Of one spin and operator."""

    occupied: np.ndarray
    """B[i, j, P]"""
    mixed: np.ndarray
    """B[a, j, P]"""

    @staticmethod
    def of(integrals: FittedIntegrals, spin: Spin) -> _Factors:
        half, (count, _) = integrals.half_transformed(spin.occupied), spin.gaps.shape
        whole = integrals.transformed(np.hstack([spin.occupied, spin.virtual]), half)
        integrals.spare = half
        return _Factors(*np.split(whole.reshape(len(whole), count, -1), [count]))


def _flat(factor: np.ndarray) -> np.ndarray:
    return factor.reshape(len(factor), -1)


class _ExchangeMatrix:
    """The lower triangle of blocks, as [a, i, b, j], for each slab of a."""

    def __init__(self, spin: Spin, signs: Sequence[int], threads: int) -> None:
        self._spin, self._threads, (occupied, virtual) = spin, threads, spin.gaps.shape
        self._slabs = [range(at, min(at + SLAB, virtual)) for at in range(0, virtual, SLAB)]
        shapes = [(len(slab), occupied, slab.stop, occupied) for slab in self._slabs]
        self._blocks = {sign: [np.zeros(own, np.float32) for own in shapes] for sign in signs}

    def add(self, weight: float, integrals: FittedIntegrals, factors: _Factors) -> None:
        for number, slab in enumerate(self._slabs):
            half = integrals.half_transformed(self._spin.virtual[:, slab])
            self._add_slab(number, weight, half, factors)
            integrals.spare = half

    def _add_slab(self, number: int, weight: float, half: np.ndarray, factors: _Factors) -> None:
        slab, (count, _, functions) = self._slabs[number], factors.occupied.shape
        rows, columns = np.tril_indices(count)
        places = np.zeros((count, count), int)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        packed = np.float32(weight) * factors.occupied[rows, columns]
        mixed = np.float32(weight) * factors.mixed[slab].reshape(-1, functions)

        def add_piece(start: int) -> None:
            piece = slice(start, min(start + _PIECE, slab.stop))
            virtual = (_single(self._spin.virtual[:, piece].T) @ half).reshape(-1, functions)
            direct = (virtual @ packed.T).take(places, axis=1).reshape(-1, len(slab), count, count)
            for blocks in self._blocks.values():
                blocks[number][:, :, piece] += direct.transpose(1, 2, 0, 3)
            if any(self._blocks):
                crossed = mixed @ factors.mixed[piece].reshape(-1, functions).T
                crossed = crossed.reshape(len(slab), count, -1, count).transpose(0, 3, 2, 1)
                for sign, blocks in self._blocks.items():
                    blocks[number][:, :, piece] += sign * crossed

        with blas_threads(1):
            parallel_map(add_piece, range(0, slab.stop, _PIECE), self._threads)

    def apply(self, vectors: np.ndarray, sign: int) -> np.ndarray:
        """They are [vector, a, i]."""
        flat, count = _flat(vectors), vectors.shape[2]

        def by_block(number: int) -> np.ndarray:
            start, end = count * self._slabs[number].start, count * self._slabs[number].stop
            block, images = self._blocks[sign][number].reshape(-1, end), np.zeros_like(flat)
            images[:, start:end] = flat[:, :end] @ block.T
            images[:, :start] = flat[:, start:end] @ block[:, :start]
            return images

        with blas_threads(1):
            total = parallel_sum(by_block, reversed(range(len(self._slabs))), self._threads)
        return total.reshape(vectors.shape)


class FittedCoupling:
    def __init__(
        self,
        rotations: Rotations,
        interaction: Interaction,
        integrals_for: Callable[[float | None], FittedIntegrals],
        kept_signs: Sequence[int],
        threads: int,
    ) -> None:
        """The exchange matrix is made for each of `kept_signs`. With none, the integrals stay."""
        self._rotations, self._interaction, self._threads = rotations, interaction, threads
        self._spins = {n: spin for n, spin in enumerate(rotations.spins) if spin.gaps.size}
        self._matrices = {
            n: _ExchangeMatrix(spin, kept_signs, threads)
            for n, spin in self._spins.items()
            if kept_signs and interaction.exchanges
        }
        self._factors: dict[tuple[float | None, int], _Factors] = {}
        self._integrals: dict[float | None, FittedIntegrals] = {}
        for omega in interaction.omegas:
            self._take(omega, integrals_for(omega))

    def _take(self, omega: float | None, integrals: FittedIntegrals) -> None:
        weight = self._interaction.exchanges.get(omega)
        for n, spin in self._spins.items():
            self._factors[omega, n] = _Factors.of(integrals, spin)
            if weight and self._matrices:
                self._matrices[n].add(weight, integrals, self._factors[omega, n])
            elif weight:
                self._integrals[omega] = integrals

    def apply(self, vectors: np.ndarray, sign: int) -> np.ndarray:
        parts = [_single(own.swapaxes(1, 2)) for own in self._rotations.split(vectors)]
        sources = ((parts[n], self._factors[None, n].mixed) for n in self._spins)
        images = self._coulomb(len(vectors), (1 + sign) * self._interaction.coulomb, sources)
        for n in self._spins:
            if self._matrices:
                images[n] -= self._matrices[n].apply(parts[n], sign)
            for omega in self._integrals:
                images[n] -= [self._exchange(omega, n, own, sign) for own in parts[n]]
        return self._rotations.joined([own.swapaxes(1, 2) for own in images])

    def _coulomb(
        self, count: int, weight: float, sources: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> list[np.ndarray]:
        """Each spin's [vector, a, i], from densities between orbitals and those pairs' factors."""
        images = [np.zeros((count, *spin.gaps.T.shape)) for spin in self._rotations.spins]
        if weight:
            fitted = sum(_flat(own) @ b.reshape(-1, b.shape[2]) for own, b in sources)
            for n in self._spins:
                mixed = self._factors[None, n].mixed
                potentials = fitted @ mixed.reshape(-1, mixed.shape[2]).T
                images[n] += weight * potentials.reshape(images[n].shape)
        return images

    def _exchange(self, omega: float | None, n: int, vector: np.ndarray, sign: int) -> np.ndarray:
        integrals, spin, factors = self._integrals[omega], self._spins[n], self._factors[omega, n]
        half = integrals.half_transformed(spin.virtual @ vector)
        image = spin.virtual.T @ integrals.product(half, _flat(factors.occupied))
        if sign:
            turned = integrals.transformed(spin.occupied, half)
            image += sign * integrals.product(_flat(factors.mixed), turned)
        integrals.spare = half
        return np.asarray(self._interaction.exchanges[omega] * image)

    def of_occupied(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        parts = [_single(own) for own in matrices]
        sources = ((parts[n], self._factors[None, n].occupied) for n in self._spins)
        images = self._coulomb(len(parts[0]), self._interaction.coulomb, sources)

        def add_exchange(vector: int) -> None:
            for (omega, n), factors in self._factors.items():
                if weight := self._interaction.exchanges.get(omega):
                    turned = _flat(parts[n][vector] @ factors.occupied)
                    images[n][vector] -= weight * (_flat(factors.mixed) @ turned.T)

        with blas_threads(1):
            parallel_map(add_exchange, range(len(parts[0])), self._threads)
        return self._rotations.joined([own.swapaxes(1, 2) for own in images])
