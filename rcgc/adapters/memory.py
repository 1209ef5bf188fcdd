"""How much of `mf.max_memory` rcgc may fill with what it keeps between cycles."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import partial
from math import inf
from typing import Any

from pyscf import lib

from rcgc.adapters.intercept.facades import holding
from rcgc.backends.cpu.stored import promised_bytes
from rcgc.engine.cache import PairCache, idle_bytes, release_idle_stores
from rcgc.engine.estimate import free_memory

# PySCF's DIIS history and work arrays, and ours for a build, in matrices of AOs by AOs.
_MATRICES = 90
# Kernels and libraries that have yet to be loaded, and the allocator's slack.
_MARGIN, _MARGIN_BYTES = 0.05, 100e6
# Stored integrals that take less of `max_memory` than this are in nobody's way.
_SMALL_SHARE = 0.1
_reserved: ContextVar[float] = ContextVar("reserved", default=0)


def make_room(pairs: PairCache, max_memory: float) -> None:
    """Before a step that sizes itself by the free memory."""
    pairs.keep_store()
    release_idle_stores(above=1e6 * _SMALL_SHARE * max_memory)


def reserving(count: float) -> AbstractContextManager[None]:
    """Meanwhile, there is no room for anything else in this many bytes."""
    return holding(_reserved, count)


def room_for(mf: Any, max_memory: float = inf) -> Callable[[], float]:
    """Gives the bytes that the process does not hold, has not promised, and the SCF will not need.

    It does not keep `mf` alive.
    """
    limit = min(mf.max_memory, max_memory)
    return partial(_room, limit, int(mf.mol.nao), mf._rcgc.settings.ranks.on_node)


def expected_room(mf: Any) -> float:
    """What `room_for` would give, but other objects keep their stored integrals."""
    idle = idle_bytes()
    freed = idle if idle > 1e6 * _SMALL_SHARE * mf.max_memory else 0
    return freed + _free_room(mf.max_memory, int(mf.mol.nao), mf._rcgc.settings.ranks.on_node)


def _room(max_memory: float, aos: int, ranks_on_node: int) -> float:
    release_idle_stores(above=1e6 * _SMALL_SHARE * max_memory)
    return _free_room(max_memory, aos, ranks_on_node)


def _free_room(max_memory: float, aos: int, ranks_on_node: int) -> float:
    allowed = 1e6 * ((1 - _MARGIN) * max_memory - lib.current_memory()[0]) - promised_bytes()
    allowed = max(0, allowed - _reserved.get())
    return float(min(allowed, free_memory(ranks_on_node)) - _MARGIN_BYTES - 8 * _MATRICES * aos**2)
