"""Memory for the integrals that the driver keeps between builds."""

from __future__ import annotations

import mmap
import threading
from collections.abc import Hashable
from contextlib import suppress

import numpy as np

from rcgc.backends.cpu.structures import StoreHead, address_of

# Places are 32-bit counts of vectors, and the narrowest has 16 bytes.
_LARGEST = 16 << 32
# Place 0 means no block.
_RESERVED = 64
# Integrals save more for each byte than anything else, and later builds add to them.
_GROWTH = 1.5


class BlockStore:
    """Pages are taken from the system as they are first written, and all go back together."""

    def __init__(self, capacity: int, allowances: np.ndarray) -> None:
        capacity = min(capacity, _LARGEST)
        memory = mmap.mmap(-1, capacity, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        with suppress(AttributeError, OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        self._memory, self.allowances = np.frombuffer(memory, np.uint8), allowances.astype(np.int64)
        self.head = StoreHead(
            address_of(self._memory), capacity, _RESERVED, address_of(self.allowances)
        )
        self.lock = threading.Lock()
        self._tables: dict[tuple[float, bool], np.ndarray] = {}
        self._loans: dict[Hashable, np.ndarray] = {}

    @property
    def used(self) -> int:
        return int(min(self.head.used, self.head.capacity))

    def tables(self, omega: float, is_single: bool, count: int) -> np.ndarray:
        """Each operator and precision has blocks of its own."""
        return self._tables.setdefault((omega, is_single), np.zeros(count, np.uint64))

    def lend(self, borrower: Hashable, wanted: int) -> np.ndarray:
        """Up to this many bytes that the integrals do not need: zeros at first, then as left."""
        with self.lock:
            if borrower not in self._loans:
                end = self.head.capacity
                self.head.capacity = min(end, max(end - wanted, int(_GROWTH * self.used)))
                self._loans[borrower] = self._memory[self.head.capacity : end]
            return self._loans[borrower]
