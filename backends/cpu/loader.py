"""Loading the driver and compiled classes."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable
from ctypes import addressof

from rcgc.backends.boys_table import boys_table
from rcgc.backends.cpu.structures import (
    BoysRows,
    ClassKernel,
    LoadedClass,
    address_of,
)
from rcgc.backends.cpu.toolchain import find_toolchain, runnable_isas
from rcgc.backends.kernels.library import configured_libraries
from rcgc.backends.kernels.store import COMMON, COMMON_SINGLE, BinaryStore, Recipe, build_order
from rcgc.backends.kernels.tools import open_library
from rcgc.dialects.eri.shells import KernelClass
from rcgc.dialects.errors import BackendError


def boys_rows(order: int, is_single: bool = False) -> BoysRows:
    table = boys_table(order, is_single, is_single)
    return BoysRows(address_of(table.rows), table.limit)


class Loader:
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
