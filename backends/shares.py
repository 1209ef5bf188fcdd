"""How the pairs of a build are divided among processes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcgc.backends.layouts import WIDEST_VECTOR


class Share(NamedTuple):
    """One process's part of the bra pairs: those whose key falls in [low, high).

    Keys step by the golden ratio along each sorted group, so any interval gets an even sample of
    cheap and costly pairs. Neighbours that may share a vector have one key.
    """

    low: float = 0.0
    high: float = 1.0

    @staticmethod
    def keys(group: np.ndarray | int, pair: np.ndarray) -> np.ndarray:
        return (pair // WIDEST_VECTOR * ((5**0.5 - 1) / 2) + group * 2**0.5) % 1

    def owns(self, group: np.ndarray | int, pair: np.ndarray) -> np.ndarray:
        keys = self.keys(group, pair)
        return (self.low <= keys) & (keys < self.high)
