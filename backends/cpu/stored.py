"""Memory for the integrals that the driver keeps between builds."""

from __future__ import annotations

import mmap
import threading
import weakref
from collections.abc import Callable, Hashable
from contextlib import suppress

import numpy as np

from rcgc.backends.cpu.structures import StoreHead, address_of

# Places are 32-bit counts of vectors, and the narrowest has 16 bytes.
_LARGEST = 16 << 32
# Place 0 means no block.
_RESERVED = 64
_live: weakref.WeakSet[BlockStore] = weakref.WeakSet()


def promised_bytes() -> int:
    """What all live stores may still fill. The process's resident size does not show it yet."""
    return sum(store.head.capacity - store.used for store in list(_live))


def _mapped(size: int) -> np.ndarray:
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, np.uint8)


class BlockStore:
    """One operator's blocks. Pages are taken as they are first written, and go back together."""

    def __init__(self, capacity: int, allowances: np.ndarray, room: Callable[[], float]) -> None:
        capacity = min(capacity, _LARGEST)
        self._memory, self.allowances = _mapped(capacity), allowances.astype(np.int64)
        self.head = StoreHead(
            address_of(self._memory), capacity, _RESERVED, address_of(self.allowances)
        )
        self.lock, self._room = threading.Lock(), room
        self._tables: dict[bool, np.ndarray] = {}
        self._loans: dict[Hashable, np.ndarray] = {}
        _live.add(self)

    @property
    def used(self) -> int:
        return int(min(self.head.used, self.head.capacity))

    @property
    def capacity(self) -> int:
        return int(self.head.capacity) + sum(map(len, self._loans.values()))

    def tables(self, is_single: bool, count: int) -> np.ndarray:
        """Each precision has blocks of its own."""
        return self._tables.setdefault(is_single, np.zeros(count, np.uint64))

    def lend(self, borrower: Hashable, wanted: int) -> np.ndarray:
        """Up to this many bytes that the integrals do not need: zeros at first, then as left.

        The borrower fills them at once, so they are not counted as promised.
        """
        with self.lock:
            if borrower not in self._loans:
                try:
                    self._loans[borrower] = _mapped(int(min(wanted, self._room())))
                except (OSError, OverflowError, ValueError):
                    self._loans[borrower] = np.zeros(0, np.uint8)
            return self._loans[borrower]
