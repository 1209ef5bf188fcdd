"""The weights with which J and K enter a response."""

from __future__ import annotations

from typing import NamedTuple


class Interaction(NamedTuple):
    coulomb: float
    """J's weight: 2 for a singlet, 0 for a triplet, and 1 between the spins of an open shell."""
    exchanges: dict[float | None, float]
    """K's weight, for each omega."""

    @property
    def omegas(self) -> list[float | None]:
        return list(dict.fromkeys([None] * bool(self.coulomb) + list(self.exchanges)))
