"""Square matrices as the device keeps them: each shell's rows, column by column.

A shell's rows are its *panel*. The block of any two shells is then one run of memory.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rcgc.backends.layouts import PairGroup


class Panels:
    """A shell that is in no pair is left as it is, since no kernel meets it."""

    def __init__(self, groups: Sequence[PairGroup]) -> None:
        firsts: dict[int, list[np.ndarray]] = defaultdict(list)
        for group in groups:
            shape = group.kind.block_shape
            sides = zip(("first_ao", "second_ao"), shape[:2], shape[2:], strict=True)
            for field, contractions, size in sides:
                shells = np.unique(group.pairs[field])
                firsts[size] += [shells + number * size for number in range(contractions)]
        self._rows = [
            np.unique(np.concatenate(own))[:, None] + np.arange(size)
            for size, own in firsts.items()
            if size > 1
        ]
        """For each size of shell: [panel, row]."""

    def packed(self, matrices: np.ndarray) -> np.ndarray:
        result = matrices.copy()
        for rows in self._rows:
            panels = matrices[..., rows, :]
            result[..., rows, :] = panels.swapaxes(-1, -2).reshape(panels.shape)
        return result

    def unpack(self, matrices: np.ndarray) -> None:
        """In place."""
        for rows in self._rows:
            panels = matrices[..., rows, :]
            *others, size, aos = panels.shape
            matrices[..., rows, :] = panels.reshape(*others, aos, size).swapaxes(-1, -2)
