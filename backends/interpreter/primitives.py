"""The inputs of a kernel: the factors and Boys values of every primitive quartet."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from rcgc.backends.interpreter.arithmetic import FLOATS, RESIDUES, Floats
from rcgc.dialects.eri.factors import EXPONENTS, VRR_FACTORS
from rcgc.dialects.eri.quartets import MAX_L, Side
from rcgc.dialects.eri.terms import AXES


class Gaussian(NamedTuple):
    """A contracted shell, apart from its angular momentum."""

    centre: Sequence[float]
    exponents: Sequence[float]
    coefficients: Sequence[float]


def with_constants(shells: Sequence[Gaussian], lone: Collection[Side]) -> list[Gaussian]:
    """On a lone side, the constant 1 takes the place of the second shell."""
    result = list(shells)
    for first in (2 * side.position for side in lone):
        result[first + 1] = Gaussian(result[first].centre, (0.0,), (1.0,))
    return result


def by_axis(name: str, vectors: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{name}_{axis}": vectors[..., i] for i, axis in enumerate(AXES)}


class Primitives:
    """Arrays with one element for each primitive quartet."""

    def __init__(self, shells: Sequence[Gaussian], omega: float, numbers: Floats = FLOATS) -> None:
        self.numbers = numbers
        chosen = np.indices([len(shell.exponents) for shell in shells]).reshape(4, -1)
        exponents = np.array([np.take(s.exponents, i) for s, i in zip(shells, chosen, strict=True)])
        weights = [np.take(s.coefficients, i) for s, i in zip(shells, chosen, strict=True)]
        self._place(exponents.astype(float), np.array([shell.centre for shell in shells], float))
        (a, b, c, d), (ab, cd) = exponents, self.separations
        p, q = a + b, c + d
        overlap = np.exp(-a * b / p * (ab @ ab) - c * d / q * (cd @ cd))
        self._prefactor = 2 * np.pi**2.5 / (p * q) ** 1.5 * overlap * np.prod(weights, axis=0)
        self._squared_distance = sum(self.inputs[f"PQ_{axis}"] ** 2 for axis in AXES)
        self._width, self._omega = 1 / p + 1 / q, omega

    def _place(self, exponents: np.ndarray, centres: np.ndarray) -> None:
        numbers, (a, b, c, d) = self.numbers, exponents
        self.separations = ab, cd = centres[0] - centres[1], centres[2] - centres[3]
        over_p, over_q = numbers.inverse(a + b), numbers.inverse(c + d)
        pa, qc = -np.outer(b * over_p, ab), -np.outer(d * over_q, cd)
        vectors = {"PA": pa, "QC": qc, "PQ": centres[0] - centres[2] + pa - qc}
        self.inputs = {"over_p": over_p, "over_q": over_q}
        for name, vector in vectors.items():
            self.inputs |= by_axis(name, numbers.reduced(vector))
        self.exponents = exponents
        self.inputs |= dict(zip(EXPONENTS, 2 * exponents, strict=True))
        self.factors = VRR_FACTORS.evaluate(self.inputs, numbers)

    def boys(self, m: int) -> np.ndarray:
        """[0|0]^(m). Attenuating by erf widens the distributions, and erfc is what remains."""

        def attenuated(extra_width: float) -> np.ndarray:
            rho = 1 / (self._width + extra_width)
            boys = FLOATS.boys(m, rho * self._squared_distance)
            return self._prefactor * rho ** (m + 0.5) * boys

        if not self._omega:
            return attenuated(0)
        long_range = attenuated(self._omega**-2)
        return long_range if self._omega > 0 else attenuated(0) - long_range


class RandomResidues(Primitives):
    """One primitive quartet in the prime field. The recurrences hold for any Boys values."""

    numbers = RESIDUES

    def __init__(self, lone: Collection[Side] = ()) -> None:
        rng = np.random.default_rng(0)
        exponents = RESIDUES.random(rng, (4, 1))
        exponents[[2 * side.position + 1 for side in lone]] = 0
        self._place(exponents, RESIDUES.random(rng, (4, 3)))
        self._boys = RESIDUES.random(rng, (4 * MAX_L + 3, 1))

    def boys(self, m: int) -> np.ndarray:
        return self._boys[m]
