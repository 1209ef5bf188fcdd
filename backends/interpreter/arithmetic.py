"""The kinds of number that the interpreter computes with."""

from __future__ import annotations

from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from scipy.special import hyp1f1

PRIME = 2**61 - 1
_LARGEST_DENOMINATOR = 10**5


class Floats:
    def number(self, value: float) -> Any:
        return value

    def reduced(self, values: Any) -> Any:
        return values

    def inverse(self, values: Any) -> Any:
        return np.divide(1.0, values)

    def function(self, name: str, values: Any) -> Any:
        return getattr(np, name)(values)

    def boys(self, order: int, values: Any) -> Any:
        return hyp1f1(order + 0.5, order + 1.5, -values) / (2 * order + 1)

    def unset(self, shape: Any) -> np.ndarray:
        """Memory that nothing has written, and that must not reach a result."""
        return np.full(shape, np.nan)

    def random(self, rng: np.random.Generator, shape: Any) -> np.ndarray:
        return rng.uniform(0.3, 1.3, shape)


class Singles(Floats):
    """FP32: every number and every node is rounded to it.

    Its range is cut by `headroom` at both ends, for real inputs that are far from the check's.
    """

    def __init__(self, headroom: float = 1.0) -> None:
        limits = np.finfo(np.float32)
        self._least, self._most = float(limits.tiny) * headroom, float(limits.max) / headroom

    def number(self, value: float) -> Any:
        return self.reduced(value)

    def reduced(self, values: Any) -> Any:
        sizes = np.abs(values)
        in_range = np.where(sizes > self._most, np.nan, values * (sizes >= self._least))
        return in_range.astype(np.float32).astype(float)


@cache
def _residue(value: float) -> int:
    """A float that is the nearest to a simple fraction, such as 1/3, stands for that fraction."""
    simple = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    exact = simple if float(simple) == value else Fraction(value)
    return exact.numerator * pow(exact.denominator, -1, PRIME) % PRIME


class Residues(Floats):
    """Integers modulo a prime. Nothing is rounded, so equal graphs give equal results.

    Two different polynomials of degree d agree at a random point with probability d / PRIME.
    """

    def number(self, value: float) -> Any:
        return _residue(float(value))

    def reduced(self, values: Any) -> Any:
        return values % PRIME

    def inverse(self, values: Any) -> Any:
        return np.frompyfunc(lambda value: pow(value, PRIME - 2, PRIME), 1, 1)(values)

    def function(self, name: str, values: Any) -> Any:
        """Any function of high degree will do: no pass may rely on the identities of exp."""
        return np.frompyfunc(lambda value: pow(value + len(name), 65537, PRIME), 1, 1)(values)

    def boys(self, order: int, values: Any) -> Any:
        return self.function("boys", values * (order + 2))

    def unset(self, shape: Any) -> np.ndarray:
        return np.full(shape, 0x5DEECE66D1234567 % PRIME, object)

    def random(self, rng: np.random.Generator, shape: Any) -> np.ndarray:
        return rng.integers(1, PRIME, shape).astype(object)


FLOATS, RESIDUES = Floats(), Residues()
