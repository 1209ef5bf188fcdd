"""Shells and their components, Cartesian or spherical."""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction
from functools import cache
from math import comb, factorial, pi, sqrt
from typing import NamedTuple

SHELL_LETTERS = "spdfghiklmno"

Powers = tuple[int, ...]
"""The exponents of x, y and z in one Cartesian component."""

ORIGIN: Powers = (0, 0, 0)


class Harmonic(NamedTuple):
    """A real solid harmonic with l >= 2. Those of s and p are Cartesian components already."""

    l: int
    m: int


Component = Powers | Harmonic


@cache
def _harmonics(l: int) -> tuple[Harmonic, ...]:
    return tuple(Harmonic(l, m) for m in range(-l, l + 1))


@cache
def cartesian_components(l: int) -> tuple[Powers, ...]:
    """In PySCF's order: xx, xy, xz, yy, yz, zz."""
    return tuple((x, y, l - x - y) for x in range(l, -1, -1) for y in range(l - x, -1, -1))


def shifted(powers: Powers, axis: int, step: int) -> Powers:
    return (*powers[:axis], powers[axis] + step, *powers[axis + 1 :])


@cache
def harmonic_expansion(harmonic: Harmonic) -> tuple[tuple[float, Powers], ...]:
    """Cartesian terms of a harmonic, scaled so that the first coefficient is 1.

    That saves a multiplication in every transform. `component_norms` holds the missing factor.
    """
    weights = _harmonic_weights(harmonic)
    leading = next(iter(weights.values()))
    return tuple((float(weight / leading), powers) for powers, weight in weights.items())


def _harmonic_weights(harmonic: Harmonic) -> dict[Powers, Fraction]:
    """A positive multiple of the harmonic, smallest coefficient first."""
    l, order = harmonic.l, abs(harmonic.m)
    sine = int(harmonic.m < 0)
    weights: dict[Powers, Fraction] = defaultdict(Fraction)
    for t in range((l - order) // 2 + 1):
        radial = Fraction(-1, 4) ** t * comb(l, t) * comb(l - t, order + t)
        for u in range(t + 1):
            for v in range(sine, order + 1, 2):
                y = 2 * u + v
                sign = (-1) ** (v // 2)
                weights[2 * t + order - y, y, l - 2 * t - order] += (
                    sign * radial * comb(t, u) * comb(order, v)
                )
    return dict(sorted((kv for kv in weights.items() if kv[1]), key=lambda kv: abs(kv[1])))


def _harmonic_norm(harmonic: Harmonic) -> float:
    l, order = harmonic.l, abs(harmonic.m)
    racah = sqrt((2 if order else 1) * factorial(l + order) * factorial(l - order))
    leading = next(iter(_harmonic_weights(harmonic).values()))
    return float(leading) * racah / (2**order * factorial(l)) * sqrt((2 * l + 1) / (4 * pi))


class Shell(NamedTuple):
    """One tensor index: a shell in the Cartesian or the spherical basis."""

    l: int
    spherical: bool

    @property
    def components(self) -> tuple[Component, ...]:
        return (
            _harmonics(self.l) if self.spherical and self.l >= 2 else cartesian_components(self.l)
        )

    def __str__(self) -> str:
        return f"{'sph' if self.spherical else 'cart'} {self.l}"


@cache
def component_norms(shell: Shell) -> tuple[float, ...]:
    """The factors that turn a kernel's components into PySCF's."""
    plain = sqrt((2 * shell.l + 1) / (4 * pi)) if shell.l < 2 else 1.0
    return tuple(_harmonic_norm(c) if isinstance(c, Harmonic) else plain for c in shell.components)


def angular_peak(shell: Shell) -> float:
    """A shell's polynomials are at most this times r^l, and their derivatives l times r^(l-1)."""
    return sqrt((2 * shell.l + 1) / (4 * pi)) if shell.spherical or shell.l < 2 else 1.0
