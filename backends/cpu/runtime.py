"""The CPU backend: blocks of integrals, and builders for J and K."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import byref, c_double

import numpy as np

from rcgc.backends.cpu.builder import CpuBuilder
from rcgc.backends.cpu.loader import Loader
from rcgc.backends.cpu.structures import (
    Group,
    address_of,
    check_memory,
)
from rcgc.backends.layouts import PairGroup
from rcgc.dialects.eri.quartets import MAX_L


class CpuBackend(Loader):
    name = "cpu"
    highest_l = MAX_L

    def diagonal(self, group: PairGroup) -> np.ndarray:
        loaded = self.loaded(group.kind.against(group.kind), "store")
        out = np.empty((len(group), *group.kind.block_shape))
        check_memory(
            self.driver.rcgc_diagonal(byref(loaded), byref(Group.of(group)), address_of(out))
        )
        return out

    def integrals(self, bras: PairGroup, kets: PairGroup, omega: float) -> np.ndarray:
        bra, ket = bras.kind, kets.kind
        loaded = self.loaded(bra.against(ket), "store")
        shape = (bra.contractions, ket.contractions, *bra.sizes, *ket.sizes)
        out = np.empty((len(bras), len(kets), *shape))
        groups = byref(Group.of(bras)), byref(Group.of(kets))
        check_memory(
            self.driver.rcgc_store(byref(loaded), *groups, c_double(omega), address_of(out))
        )
        return out

    def bind(self, groups: Sequence[PairGroup]) -> CpuBuilder:
        return CpuBuilder(self, groups)
