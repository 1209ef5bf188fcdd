"""When values are alive: the one definition, for nodes, table entries and whole tensors."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from itertools import accumulate
from typing import TypeVar

K = TypeVar("K", bound=Hashable)

Step = tuple[Collection[K], Collection[K]]
"""What one step of a schedule defines, and what it uses."""


def live_ranges(steps: Sequence[Step[K]]) -> dict[K, tuple[int, int]]:
    """For each value, the step that defines it and the last that needs it."""
    deaths = {value: time for time, (_, used) in enumerate(steps) for value in used}
    return {
        value: (time, max(time, deaths.get(value, time)))
        for time, (defined, _) in enumerate(steps)
        for value in defined
    }


def live_after(steps: Sequence[Step[K]]) -> list[int]:
    """The paper's Eq. 4: after each step, how many values a later step still needs."""
    changes = [0] * len(steps)
    for birth, death in live_ranges(steps).values():
        changes[birth] += 1
        changes[death] -= 1
    return list(accumulate(changes))
