"""How much of `mf.max_memory` rcgc may fill with what it keeps between cycles."""

from __future__ import annotations

from typing import Any

from pyscf import lib

from rcgc.engine.estimate import free_memory

# PySCF's DIIS history and work arrays, and ours for a build, in matrices of AOs by AOs.
_MATRICES = 90
# Kernels and libraries that have yet to be loaded, and the allocator's slack.
_MARGIN, _MARGIN_BYTES = 0.05, 100e6


def room_in(mf: Any) -> float:
    """Bytes that neither the process holds now, nor the SCF will need."""
    allowed = 1e6 * ((1 - _MARGIN) * mf.max_memory - lib.current_memory()[0])
    available = free_memory() / mf._rcgc.settings.ranks.on_node
    return float(min(allowed, available) - _MARGIN_BYTES - 8.0 * _MATRICES * mf.mol.nao**2)
