"""Loading the driver and compiled classes."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable, Iterator, Mapping
from ctypes import addressof
from typing import TypeVar

from rcgc.backends.boys_table import boys_table
from rcgc.backends.cpu.structures import (
    BoysRows,
    ClassKernel,
    LoadedClass,
    address_of,
)
from rcgc.backends.cpu.toolchain import find_toolchain, runnable_isas
from rcgc.backends.kernels.library import configured_libraries
from rcgc.backends.kernels.store import (
    COMMON,
    COMMON_SINGLE,
    STORED,
    BinaryStore,
    Recipe,
    build_order,
)
from rcgc.backends.kernels.tools import open_library
from rcgc.dialects.eri.shells import KernelClass
from rcgc.dialects.errors import BackendError

T = TypeVar("T")
_STORED = "rcgc_digest_stored"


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
        """In a job that compiles in the background, this only begins it."""
        missing = [name for name in build_order(classes) if name not in self._libraries]
        if missing and not self._store.begin(missing):
            self._load(missing)

    @property
    def is_compiling(self) -> bool:
        backlog = self._store.backlog
        return backlog is not None and bool(backlog.pending)

    def as_ready(self, needs: Mapping[T, set[KernelClass]]) -> Iterator[frozenset[T]]:
        """All the keys, a few at a time: those whose classes are no longer being compiled."""
        left = {key: {each.name for each in classes} for key, classes in needs.items()}

        def ready(pending: set[str]) -> frozenset[T]:
            return frozenset(key for key, names in left.items() if names.isdisjoint(pending))

        while left:
            backlog = self._store.backlog
            keys = ready(backlog.wait_until(lambda p: bool(ready(p))) if backlog else set())
            yield keys
            for key in keys:
                del left[key]

    def _load(self, names: list[str]) -> None:
        if missing := [name for name in names if name not in self._libraries]:
            paths = self._store.fetch(missing)
            self._libraries.update({name: open_library(path) for name, path in paths.items()})

    @property
    def can_compile(self) -> bool:
        return self._store.can_compile

    def obtainable(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        return self._store.obtainable(classes)

    def unbuilt(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        return self._store.unbuilt(classes)

    @property
    def driver(self) -> ctypes.CDLL:
        return self.driver_for(False)

    def driver_for(self, is_single: bool) -> ctypes.CDLL:
        self._load([name := COMMON_SINGLE if is_single else COMMON])
        return self._libraries[name]

    @property
    def has_three_centre(self) -> bool:
        """The driver of an older library lacks it."""
        return hasattr(self.driver, "rcgc_three_centre")

    def stored_digests(self, classes: Iterable[KernelClass]) -> dict[KernelClass, int]:
        """The addresses of loaded classes' entry points for stored blocks, where there are any."""
        homes = {
            each: each.name + ("" if hasattr(self._libraries[each.name], _STORED) else STORED)
            for each in classes
        }
        if not self.can_compile:
            homes = {each: name for each, name in homes.items() if name == each.name}
        self._load(sorted(set(homes.values()), reverse=True))
        entries = {each: getattr(self._libraries[name], _STORED) for each, name in homes.items()}
        return {each: ctypes.cast(f, ctypes.c_void_p).value or 0 for each, f in entries.items()}

    def loaded(self, wanted: KernelClass, consumer: str) -> LoadedClass:
        if wanted.name not in self._libraries:
            self._load(build_order([wanted]))
        kernel = ClassKernel.in_dll(self._libraries[wanted.name], "rcgc_kernel")
        if not getattr(kernel, consumer):
            raise BackendError(f"class {wanted.name} has lost its recurrence.{consumer}")
        return LoadedClass(addressof(kernel), boys_rows(kernel.order, wanted.is_single))
