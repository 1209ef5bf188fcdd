"""How much of `mf.max_memory` rcgc may fill with what it keeps between cycles."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from pyscf import lib

from rcgc.backends.cpu.stored import promised_bytes
from rcgc.engine.estimate import free_memory

# PySCF's DIIS history and work arrays, and ours for a build, in matrices of AOs by AOs.
_MATRICES = 90
# Kernels and libraries that have yet to be loaded, and the allocator's slack.
_MARGIN, _MARGIN_BYTES = 0.05, 100e6


def room_for(mf: Any) -> Callable[[], float]:
    """Gives the bytes that the process does not hold, has not promised, and the SCF will not need.

    It does not keep `mf` alive.
    """
    return partial(_room, mf.max_memory, int(mf.mol.nao), mf._rcgc.settings.ranks.on_node)


def _room(max_memory: float, aos: int, ranks_on_node: int) -> float:
    allowed = 1e6 * ((1 - _MARGIN) * max_memory - lib.current_memory()[0]) - promised_bytes()
    return float(min(allowed, free_memory(ranks_on_node)) - _MARGIN_BYTES - 8 * _MATRICES * aos**2)
