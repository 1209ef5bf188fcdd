"""The layout of a tensor over a quartet's components, before the HRR and after it."""

from __future__ import annotations

from enum import IntEnum
from functools import cache
from itertools import combinations_with_replacement
from math import prod
from typing import NamedTuple

from rcgc.dialects.eri.quartets import Quartet, Side
from rcgc.dialects.eri.shells import ORIGIN, Component, Shell, cartesian_components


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

    def raised(self, side: Side | None) -> Layout:
        """With the vertices that give derivatives: one level below both sides, and above one."""
        if side is None:
            return self.vertices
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
