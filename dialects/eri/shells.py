"""Shells, their components, and the layout of tensors over them."""

from __future__ import annotations

import operator
import re
from collections import defaultdict
from collections.abc import Iterable
from enum import IntEnum, StrEnum
from fractions import Fraction
from functools import cache
from itertools import combinations_with_replacement
from math import comb, factorial, pi, prod, sqrt
from typing import NamedTuple

from rcgc.dialects.errors import InputError

MAX_L = 6
SHELL_LETTERS = "spdfghiklmno"
MOST_SUMS_IN_A_THREAD = 320
"""Beyond this, CUDA's `default` factors a VRR. On an H100, a factored VRR in reverse mode took up
to twice as long as two forward kernels, and an unrolled one was at least 1.5 times as quick."""

Powers = tuple[int, ...]
"""The exponents of x, y and z in one Cartesian component."""

ORIGIN: Powers = (0, 0, 0)


class Side(StrEnum):
    BRA = "bra"
    KET = "ket"

    @property
    def position(self) -> int:
        return int(self is Side.KET)

    @property
    def other(self) -> Side:
        return Side.BRA if self is Side.KET else Side.KET


class Quartet(NamedTuple):
    """The angular momenta of a class of integrals (ab|cd)."""

    la: int
    lb: int
    lc: int
    ld: int

    @staticmethod
    def of(value: str | Iterable[int]) -> Quartet:
        """Check a user's quartet, given as four integers or as text such as `2,2,1,1`."""
        try:
            if isinstance(value, str):
                momenta = [int(part) for part in value.split(",")]
            else:
                momenta = [operator.index(part) for part in value]
        except (TypeError, ValueError):
            momenta = []
        if len(momenta) != 4:
            raise InputError(f"a quartet is four integers such as 2,2,1,1, not {value!r}")
        for l in momenta:
            if not 0 <= l <= MAX_L:
                raise InputError(f"angular momentum {l} is outside the range 0 to {MAX_L}")
        return Quartet(*momenta)

    @property
    def name(self) -> str:
        return "".join(map(str, self))

    def pair(self, side: Side) -> tuple[int, int]:
        return (self.la, self.lb) if side is Side.BRA else (self.lc, self.ld)


class Derivatives(IntEnum):
    """How one side of a tensor is differentiated."""

    NONE = 0
    BY_FIRST = 1
    """Once, by the first shell's centre."""
    BY_BOTH = 2
    TWICE_BY_BOTH = 3

    @property
    def order(self) -> int:
        return (0, 1, 1, 2)[self]

    @property
    def centres(self) -> int:
        return (0, 1, 2, 2)[self]

    @property
    def keyword(self) -> str:
        """In the text of a tensor's type."""
        return ("", "da", "dab", "d2ab")[self]


class Use(StrEnum):
    """What a kernel's derivatives are for. The value is its part of the kernel's name."""

    FORCES = ""
    GRADIENT = "r"
    """All forces of a quartet at once, in reverse mode. Its tensors are not differentiated."""
    MATRICES = "m"
    HESSIAN = "h"
    """Second derivatives: by A and B with two centres, and by A and C with one."""


class KernelClass(NamedTuple):
    """One compiled kernel: a quartet, differentiated by this many of its bra's centres."""

    quartet: Quartet
    centres: int = 0
    is_single: bool = False
    """Whether it computes in FP32."""
    use: Use = Use.FORCES
    lone_sides: int = 0
    """1 for (ab|P) and 2 for (P|Q): on such a side the second shell is the constant 1."""

    @staticmethod
    def from_name(name: str) -> KernelClass:
        parts = re.fullmatch(r"(\d{4})(a?b?)([rmh]?)(p?q?)(s?)", name)
        if parts is None:
            raise InputError(f"{name!r} names no class")
        momenta, centres, use, lone, single = parts.groups()
        return KernelClass(
            Quartet(*map(int, momenta)), len(centres), bool(single), Use(use), len(lone)
        )

    @property
    def name(self) -> str:
        kind = "ab"[: self.centres] + self.use + "pq"[: self.lone_sides]
        return self.quartet.name + kind + ("s" if self.is_single else "")

    @property
    def is_derivative(self) -> bool:
        return bool(self.centres) or self.use is Use.GRADIENT

    @property
    def order(self) -> int:
        """The highest order of the Boys function."""
        return sum(self.quartet) + self.is_derivative + (self.use is Use.HESSIAN)

    def for_gradient(self) -> KernelClass:
        return self._replace(use=Use.GRADIENT)

    def for_forces_on(self, backend: str) -> tuple[KernelClass, ...]:
        """Reverse mode, unless it is too much for one thread of a GPU. Only forward has teams."""
        seeds = Layout.before_hrr(self.quartet).size
        is_too_large = backend.startswith("cuda") and seeds > MOST_SUMS_IN_A_THREAD
        return self.for_forces() if is_too_large else (self.for_gradient(),)

    def for_forces(self) -> tuple[KernelClass, KernelClass]:
        """The two forward kernels that together give this quartet's forces."""
        la, lb, lc, ld = self.quartet
        return self._replace(centres=2), KernelClass(Quartet(lc, ld, la, lb), 1, self.is_single)

    def for_matrices(self) -> tuple[KernelClass, ...]:
        """Both orders, by both centres of the bra."""
        return tuple(each._replace(centres=2, use=Use.MATRICES) for each in self.for_forces())

    def for_hessian(self) -> tuple[KernelClass, ...]:
        """Both orders, twice by the bra's centres; and this one by A and C."""
        both = (each._replace(use=Use.HESSIAN) for each in self.for_matrices())
        return *both, self._replace(centres=1, use=Use.HESSIAN)


def sides_that_are_lone(count: int) -> frozenset[Side]:
    return frozenset((Side.KET, Side.BRA)[:count])


def with_forces(classes: Iterable[KernelClass], backend: str) -> set[KernelClass]:
    return {each for plain in classes for each in (plain, *plain.for_forces_on(backend))}


def canonical_quartets(lmax: int) -> list[Quartet]:
    """One class for each set that permutational symmetry relates: 120 of them up to g."""
    pairs = [(la, lb) for la in range(lmax + 1) for lb in range(la + 1)]
    return [Quartet(*bra, *ket) for bra in pairs for ket in pairs if ket <= bra]


class Harmonic(NamedTuple):
    """A real solid harmonic with l >= 2. Those of s and p are Cartesian components already."""

    l: int
    m: int


Component = Powers | Harmonic


class Tag(NamedTuple):
    """What has been done to a product of components."""

    weights: tuple[int, ...] = ()
    """The centres, 0 or 1, by twice whose exponents its primitives are weighted."""
    derivatives: tuple[int, ...] = ()
    """The coordinates, 0 to 5, by which it is differentiated."""

    @property
    def name(self) -> str:
        coordinates = [f"d{'ab'[each // 3]}{'xyz'[each % 3]}" for each in self.derivatives]
        return "_".join([*(("alpha", "beta")[centre] for centre in self.weights), *coordinates])


TAG_MEANINGS = tuple(
    Tag(weights, derivatives)
    for order in range(3)
    for count in range(order + 1)
    for weights in combinations_with_replacement(range(2), order - count)
    for derivatives in combinations_with_replacement(range(6), count)
)
TAGS = tuple(tag.name for tag in TAG_MEANINGS)


@cache
def tags_of(derivatives: Derivatives, is_finished: bool) -> list[int]:
    """A side's weighted sums before its HRR, or its derivatives after it."""
    order, centres = derivatives.order, derivatives.centres

    def belongs(tag: Tag) -> bool:
        if is_finished:
            return len(tag.derivatives) == order and not tag.weights
        return len(tag.weights) <= order and not tag.derivatives

    return [
        position
        for position, tag in enumerate(TAG_MEANINGS)
        if belongs(tag)
        and all(c < centres for c in (*tag.weights, *(d // 3 for d in tag.derivatives)))
    ]


class Product(NamedTuple):
    """One component of each shell of a pair, and a position in `TAGS`."""

    first: Component
    second: Component
    tag: int = 0

    @property
    def components(self) -> tuple[Component, Component]:
        return self.first, self.second

    @property
    def is_derivative(self) -> bool:
        return bool(TAG_MEANINGS[self.tag].derivatives)

    def with_component(self, index: int, component: Component) -> Product:
        return self._replace(second=component) if index else self._replace(first=component)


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


def _prefix(derivatives: Derivatives) -> str:
    return f"{derivatives.keyword} ".lstrip()


class ShellPair(NamedTuple):
    """One side of a tensor after its HRR, or its derivatives."""

    first: Shell
    second: Shell
    derivatives: Derivatives = Derivatives.NONE

    @property
    def shells(self) -> tuple[Shell, Shell]:
        return self.first, self.second

    def __str__(self) -> str:
        return f"{_prefix(self.derivatives)}{self.first}, {self.second}"


class Span(NamedTuple):
    """One side of a tensor before its HRR: every [e0| with low <= |e| <= high.

    Each derivative needs one more level at each end, and sums weighted by the exponents.
    """

    low: int
    high: int
    derivatives: Derivatives = Derivatives.NONE

    @property
    def levels(self) -> Span:
        order = self.derivatives.order
        return Span(max(0, self.low - order), self.high + order)

    def __str__(self) -> str:
        return f"{_prefix(self.derivatives)}span {self.low} to {self.high}"


@cache
def positions(side: Span | ShellPair) -> dict[Product, int]:
    """The components of one side of a tensor, and where each is stored."""
    if isinstance(side, ShellPair):
        pairs = [(a, b) for a in side.first.components for b in side.second.components]
    else:
        low, high, _ = side.levels
        powers = [e for l in range(low, high + 1) for e in cartesian_components(l)]
        # Components that differ only in z are neighbours, so loops over x and y can address them.
        powers.sort(key=lambda e: (-e[0] - e[1], -e[0], e[2]))
        pairs = [(e, ORIGIN) for e in powers]
    tags = tags_of(side.derivatives, isinstance(side, ShellPair))
    products = (Product(*pair, tag) for tag in tags for pair in pairs)
    return {product: position for position, product in enumerate(products)}


class Layout(NamedTuple):
    """The shape of a shell tensor, stored with the ket running fastest."""

    bra: Span | ShellPair
    ket: Span | ShellPair

    @staticmethod
    def before_hrr(
        quartet: Quartet, bra: Derivatives = Derivatives.NONE, ket: Derivatives = Derivatives.NONE
    ) -> Layout:
        la, lb, lc, ld = quartet
        return Layout(Span(la, la + lb, bra), Span(lc, lc + ld, ket))

    @property
    def shape(self) -> tuple[int, int]:
        return len(positions(self.bra)), len(positions(self.ket))

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def spans(self) -> tuple[Span, Span]:
        """The levels that the VRR must reach."""
        assert isinstance(self.bra, Span) and isinstance(self.ket, Span)
        return self.bra.levels, self.ket.levels

    @property
    def vertices(self) -> Layout:
        """What one primitive quartet contributes, before it is weighted."""
        return Layout(*self.spans)

    def raised(self, side: Side) -> Layout:
        """With the vertices that give derivatives: one level below both sides, and above one."""
        bra, ket = (
            Span(max(0, span.low - 1), span.high + (own is side))
            for own, span in zip(Side, self.spans, strict=True)
        )
        return Layout(bra, ket)

    @property
    def weights(self) -> int:
        """How many times a contraction sums each vertex."""
        return prod(len(tags_of(side.derivatives, False)) for side in self)

    @property
    def derivative_count(self) -> int:
        """How many blocks of integrals a finished tensor holds."""
        return prod(len(tags_of(side.derivatives, True)) for side in self)

    @property
    def derivatives(self) -> tuple[Derivatives, Derivatives]:
        return self.bra.derivatives, self.ket.derivatives

    @property
    def shells(self) -> tuple[Shell, ...]:
        """The indices that have been through their HRR."""
        return tuple(shell for side in self if isinstance(side, ShellPair) for shell in side.shells)

    def side(self, side: Side) -> Span | ShellPair:
        return self[side.position]

    def with_side(self, side: Side, value: Span | ShellPair) -> Layout:
        return Layout(value, self.ket) if side is Side.BRA else Layout(self.bra, value)

    def __str__(self) -> str:
        return f"{self.bra} | {self.ket}"
