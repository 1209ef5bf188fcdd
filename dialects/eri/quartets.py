"""The angular momenta of a class of integrals (ab|cd), and its two sides."""

from __future__ import annotations

import operator
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from rcgc.dialects.errors import InputError

MAX_L = 6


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


def sides_that_are_lone(count: int) -> frozenset[Side]:
    return frozenset((Side.KET, Side.BRA)[:count])


def canonical_quartets(lmax: int) -> list[Quartet]:
    """One class for each set that permutational symmetry relates: 120 of them up to g."""
    pairs = [(la, lb) for la in range(lmax + 1) for lb in range(la + 1)]
    return [Quartet(*bra, *ket) for bra in pairs for ket in pairs if ket <= bra]
