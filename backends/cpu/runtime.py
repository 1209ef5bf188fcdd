"""Loading compiled classes, and evaluating blocks with them."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable, Sequence
from ctypes import addressof, byref, c_double, c_int64

import numpy as np

from rcgc.backends.boys_table import boys_table
from rcgc.backends.cpu.builder import CpuBuilder
from rcgc.backends.cpu.structures import (
    BoysRows,
    ClassKernel,
    Group,
    LoadedClass,
    address_of,
    check_memory,
)
from rcgc.backends.cpu.toolchain import find_toolchain, runnable_isas
from rcgc.backends.interface import PairGroup
from rcgc.backends.kernels.library import configured_libraries
from rcgc.backends.kernels.store import COMMON, COMMON_SINGLE, BinaryStore, Recipe, build_order
from rcgc.backends.kernels.tools import open_library
from rcgc.dialects.eri.shells import MAX_L, KernelClass
from rcgc.dialects.errors import BackendError


def boys_rows(order: int, is_single: bool = False) -> BoysRows:
    table = boys_table(order, is_single, is_single)
    return BoysRows(address_of(table.rows), table.limit)


class CpuBackend:
    name = "cpu"
    shares_primitives = True
    highest_l = MAX_L

    def __init__(self, pipeline: str, spherical: bool) -> None:
        by_isa = {
            each.manifest["arch"]: each for each in configured_libraries("cpu", pipeline, spherical)
        }
        isa = next((isa for isa in runnable_isas() if isa in by_isa), None) if by_isa else None
        # What a library lacks must be built for its instruction set: vector widths cannot mix.
        self._store = BinaryStore(
            Recipe("c", pipeline, spherical),
            "cpu",
            ".so",
            lambda: find_toolchain(isa),
            by_isa.get(isa),
        )
        self._libraries: dict[str, ctypes.CDLL] = {}
        # The driver of ABI 1 has neither FP32, nor stored integrals, nor `scatter`.
        self.has_single = self.is_current = self._store.library_abi > 1

    def prepare(self, classes: Iterable[KernelClass]) -> None:
        if missing := [name for name in build_order(classes) if name not in self._libraries]:
            paths = self._store.fetch(missing)
            self._libraries.update({name: open_library(path) for name, path in paths.items()})

    @property
    def can_compile(self) -> bool:
        return self._store.can_compile

    def obtainable(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        return self._store.obtainable(classes)

    def count_unbuilt(self, classes: Iterable[KernelClass]) -> int:
        return self._store.count_unbuilt(classes)

    @property
    def driver(self) -> ctypes.CDLL:
        self.prepare([])
        return self._libraries[COMMON]

    def driver_for(self, is_single: bool) -> ctypes.CDLL:
        """The one for FP32 comes with the first FP32 class."""
        return self._libraries[COMMON_SINGLE] if is_single else self.driver

    def stored_digest(self, wanted: KernelClass) -> int:
        """The address of a class's entry point for stored blocks, or 0."""
        entry = getattr(self._libraries[wanted.name], "rcgc_digest_stored", None)
        return (entry and ctypes.cast(entry, ctypes.c_void_p).value) or 0

    def loaded(self, wanted: KernelClass, consumer: str) -> LoadedClass:
        self.prepare([wanted])
        kernel = ClassKernel.in_dll(self._libraries[wanted.name], "rcgc_kernel")
        if not getattr(kernel, consumer):
            raise BackendError(f"class {wanted.name} has lost its recurrence.{consumer}")
        return LoadedClass(addressof(kernel), boys_rows(kernel.order, wanted.is_single))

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

    def boys(self, order: int, arguments: np.ndarray, is_single: bool = False) -> np.ndarray:
        """F_0 to F_order as the kernels compute them, for checking."""
        out, table = np.empty((len(arguments), order + 1)), byref(boys_rows(order, is_single))
        count = c_int64(len(arguments))
        self.prepare([KernelClass.from_name("0000s")] * is_single)
        self.driver_for(is_single).rcgc_boys(
            table, order, address_of(arguments), count, address_of(out)
        )
        return out

    def bind(self, groups: Sequence[PairGroup]) -> CpuBuilder:
        return CpuBuilder(self, groups)
