"""The inputs of a kernel: the factors and Boys values of every primitive quartet."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import hyp1f1

from rcgc.dialects.eri.terms import AXES


class Gaussian(NamedTuple):
    """A contracted shell, apart from its angular momentum."""

    centre: Sequence[float]
    exponents: Sequence[float]
    coefficients: Sequence[float]


def by_axis(name: str, vectors: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{name}_{axis}": vectors[..., i] for i, axis in enumerate(AXES)}


class Primitives:
    """Arrays with one element for each primitive quartet."""

    def __init__(self, shells: Sequence[Gaussian], omega: float) -> None:
        chosen = np.indices([len(shell.exponents) for shell in shells]).reshape(4, -1)
        a, b, c, d = (np.take(s.exponents, i) for s, i in zip(shells, chosen, strict=True))
        weights = [np.take(s.coefficients, i) for s, i in zip(shells, chosen, strict=True)]
        centres = np.array([shell.centre for shell in shells], dtype=float)
        self.separations = ab, cd = centres[0] - centres[1], centres[2] - centres[3]
        p, q = a + b, c + d
        pa, qc = -np.outer(b / p, ab), -np.outer(d / q, cd)
        pq = centres[0] - centres[2] + pa - qc
        self.weights = np.array([np.ones_like(a), 2 * a, 2 * b])
        self.factors = {
            **by_axis("PA", pa),
            **by_axis("QC", qc),
            **by_axis("WP", -pq / p[:, None]),
            **by_axis("WQ", pq / q[:, None]),
            "half_p": 0.5 / p,
            "half_q": 0.5 / q,
            "half_pp": -0.5 / p**2,
            "half_qq": -0.5 / q**2,
            "half_pq": 0.5 / (p * q),
        }
        overlap = np.exp(-a * b / p * (ab @ ab) - c * d / q * (cd @ cd))
        self._prefactor = 2 * np.pi**2.5 / (p * q) ** 1.5 * overlap * np.prod(weights, axis=0)
        self._width, self._squared_distance, self._omega = 1 / p + 1 / q, (pq**2).sum(1), omega

    def boys(self, m: int) -> np.ndarray:
        """[0|0]^(m). Attenuating by erf widens the distributions, and erfc is what remains."""

        def attenuated(extra_width: float) -> np.ndarray:
            rho = 1 / (self._width + extra_width)
            boys = hyp1f1(m + 0.5, m + 1.5, -rho * self._squared_distance) / (2 * m + 1)
            return self._prefactor * rho ** (m + 0.5) * boys

        if not self._omega:
            return attenuated(0)
        long_range = attenuated(self._omega**-2)
        return long_range if self._omega > 0 else attenuated(0) - long_range
