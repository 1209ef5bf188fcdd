"""Loading the driver and compiled classes."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable
from contextlib import suppress
from ctypes import byref, c_int64

import numpy as np

from rcgc.backends.cpu.structures import (
    ClassKernel,
    LoadedClass,
    address_of,
)
from rcgc.backends.cpu.toolchain import find_toolchain, runnable_isas
from rcgc.backends.kernels.cache import CacheError
from rcgc.backends.kernels.library import configured_libraries
from rcgc.backends.kernels.sanity import TRIED_ARGUMENTS, check_boys
from rcgc.backends.kernels.store import (
    COMMON,
    COMMON_SINGLE,
    STORED,
    BinaryStore,
    Recipe,
    build_order,
)
from rcgc.backends.kernels.tools import open_library
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.errors import BackendError

_KERNEL, _STORED = "rcgc_kernel", "rcgc_digest_stored"


def boys_values(
    driver: ctypes.CDLL, kernel: ClassKernel, arguments: np.ndarray, is_single: bool
) -> np.ndarray:
    """F_0 up to the kernel's order, as it computes them."""
    out, loaded = np.empty((len(arguments), kernel.order + 1)), LoadedClass.of(kernel, is_single)
    driver.rcgc_boys(byref(loaded), address_of(arguments), c_int64(len(arguments)), address_of(out))
    return out


def _usual_store(pipeline: str, spherical: bool) -> BinaryStore:
    libraries = configured_libraries("cpu", pipeline, spherical)
    offered = {each.manifest["arch"] for each in libraries.current}
    isa = next((isa for isa in runnable_isas() if isa in offered), None) if offered else None
    # What a library lacks must be built for its instruction set: vector widths cannot mix.
    libraries.current = [each for each in libraries.current if each.manifest["arch"] == isa]
    return BinaryStore(Recipe("c", pipeline, spherical), lambda: find_toolchain(isa), libraries)


class Loader:
    def __init__(self, pipeline: str, spherical: bool, store: BinaryStore | None = None) -> None:
        self._store = store or _usual_store(pipeline, spherical)
        self._libraries: dict[str, ctypes.CDLL] = {}

    def prepare(self, classes: Iterable[KernelClass]) -> None:
        self._load(build_order(classes))

    def _load(self, names: list[str]) -> None:
        if not (missing := [name for name in names if name not in self._libraries]):
            return
        paths = self._store.fetch(missing)
        for name in missing:
            library = open_library(path := paths[name])
            if hasattr(library, _KERNEL):
                is_single = KernelClass.from_name(name).is_single
                kernel, tried = ClassKernel.in_dll(library, _KERNEL), np.array(TRIED_ARGUMENTS)
                found = boys_values(self.driver_for(is_single), kernel, tried, is_single)
                check_boys(found[:, 0], path, is_single)
            self._libraries[name] = library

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

    def stored_digests(self, classes: Iterable[KernelClass]) -> dict[KernelClass, int]:
        """The addresses of loaded classes' entry points for stored blocks, where there are any."""
        homes = {
            each: each.name + ("" if hasattr(self._libraries[each.name], _STORED) else STORED)
            for each in classes
        }
        if self.can_compile:
            # Without them, a class is computed again in each build.
            with suppress(CacheError):
                self._load(sorted(set(homes.values()), reverse=True))
        homes = {each: name for each, name in homes.items() if name in self._libraries}
        entries = {each: getattr(self._libraries[name], _STORED) for each, name in homes.items()}
        return {each: ctypes.cast(f, ctypes.c_void_p).value or 0 for each, f in entries.items()}

    def kernel(self, wanted: KernelClass) -> ClassKernel:
        if wanted.name not in self._libraries:
            self._load(build_order([wanted]))
        return ClassKernel.in_dll(self._libraries[wanted.name], _KERNEL)

    def loaded(self, wanted: KernelClass, consumer: str) -> LoadedClass:
        if not getattr(kernel := self.kernel(wanted), consumer):
            raise BackendError(f"class {wanted.name} has lost its recurrence.{consumer}")
        return LoadedClass.of(kernel, wanted.is_single)
