"""Pairs that are bound to a backend, and the packed matrices over their AO products."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rcgc.backends.interface import Backend, PairGroup
from rcgc.engine.basis import Basis
from rcgc.engine.pairs import ao_indices


class BoundPairs:
    def __init__(self, basis: Basis, groups: Sequence[PairGroup], backend: Backend) -> None:
        self.groups, self.builder = groups, backend.bind(groups)
        shell_count, self._ao_count = len(basis.shells), basis.ao_count
        elements, blocks = [], []
        for group in groups:
            elements.append(np.ravel_multi_index(ao_indices(group), (basis.ao_count,) * 2).ravel())
            shells = group.pairs["first_shell"], group.pairs["second_shell"]
            blocks.append(np.ravel_multi_index(shells, (shell_count, shell_count)))
        self._elements, self.blocks = np.concatenate(elements), np.concatenate(blocks)
        rows, columns = np.divmod(self._elements, basis.ao_count)
        self._norms = basis.norms[rows] * basis.norms[columns]

    def pack(self, matrices: np.ndarray) -> np.ndarray:
        flat = matrices.reshape(len(matrices), self._ao_count**2)
        return flat.take(self._elements, axis=1) * self._norms

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """One triangle's worth of blocks, which the caller symmetrises."""
        flat = np.zeros((len(packed), self._ao_count**2))
        flat[:, self._elements] = packed * self._norms
        return flat.reshape(-1, self._ao_count, self._ao_count)
