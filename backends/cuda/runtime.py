"""Loading CUDA classes and running lists of tasks on a device."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from rcgc.backends.boys_table import boys_table
from rcgc.backends.cuda.builder import CudaBuilder
from rcgc.backends.cuda.device import LAUNCH, TASK, WARP, Arena, Device
from rcgc.backends.cuda.gpu_device import GpuDevice
from rcgc.backends.cuda.host_device import HostDevice
from rcgc.backends.cuda.launcher import Launcher, LoadedClass, frozen, new_job
from rcgc.backends.cuda.screener import single_contractions, upload
from rcgc.backends.cuda.toolchain import find_host_compiler, find_nvcc
from rcgc.backends.kernels.library import Library, configured_libraries
from rcgc.backends.kernels.store import COMMON, BinaryStore, Recipe, build_order
from rcgc.backends.layouts import PairGroup
from rcgc.dialects.eri.shells import KernelClass
from rcgc.dialects.errors import BackendError
from rcgc.passes.analyses.shared_memory import shared_budget


def open_gpu(
    pipeline: str, spherical: bool, local_rank: int = 0, index: int | None = None
) -> CudaBackend:
    device = GpuDevice(local_rank, index)
    try:
        libraries = configured_libraries("cuda", pipeline, spherical)
        library = next((each for each in libraries if _suits(each, device)), None)
        recipe = Recipe("cuda", pipeline, spherical, device.arch)
        find = partial(find_nvcc, device.arch, device.driver_version)
        return CudaBackend("cuda", device, BinaryStore(recipe, "cuda", ".cubin", find, library))
    except BaseException:
        device.close()
        raise


def _suits(library: Library, device: GpuDevice) -> bool:
    """A cubin also runs on later minor versions of its architecture, if its teams fit there."""
    major, minor = device.capability
    kernels = library.manifest["kernels"].values()
    return (
        library.manifest["arch"] in [f"sm_{major}{older}" for older in range(minor + 1)]
        and library.manifest.get("cuda", 0) <= device.driver_version // 1000
        and all(each.get("team_bytes", 0) <= shared_budget(device.arch) for each in kernels)
    )


def open_host(pipeline: str, spherical: bool) -> CudaBackend:
    recipe = Recipe("cuda", pipeline, spherical)
    store = BinaryStore(recipe, "cuda-host", ".so", find_host_compiler, None)
    return CudaBackend("cuda-host", HostDevice(), store)


class CudaBackend:
    highest_l = 4

    def __init__(self, name: str, device: Device, store: BinaryStore) -> None:
        self.name, self._device, self._store = name, device, store
        self._classes: dict[str, LoadedClass] = {}
        self._tables: dict[tuple[int, bool], int] = {}
        # Binaries of ABI 1 have no general contractions, FP32, or derivatives but forces.
        self.shares_primitives = self.has_single = self.is_current = store.library_abi > 1
        self._permanent = Arena(device)
        self.close = weakref.finalize(self, device.close)
        self._common: Any = None
        self._common_abi = 0

    def prepare(self, classes: Iterable[KernelClass]) -> None:
        names = [n for n in build_order(classes, "cuda") if n != COMMON and n not in self._classes]
        for name, path in self._store.fetch(names).items():
            with self._device.active():
                self._classes[name] = self._describe(KernelClass.from_name(name), path)

    @property
    def can_compile(self) -> bool:
        return self._store.can_compile

    def obtainable(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        return self._store.obtainable(classes)

    def unbuilt(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        return self._store.unbuilt(classes)

    def _describe(self, wanted: KernelClass, path: Path) -> LoadedClass:
        module, abi = self._device.load(path), self._store.abi_of(path)
        facts, job = np.array([0, 0, 0, 0, 0, 0, 0, 1, 1]), np.zeros((), LAUNCH)
        with Arena(self._device) as arena:
            job["counter"] = address = arena.copy_of(facts)
            self._device.launch(module, "describe", 1, frozen(job, abi))
            self._device.download(facts, address)
        tier, slots, order, has_digest, has_store, centres, quartets, parts, combinations = (
            facts.tolist()
        )
        self._device.expect(module, "evaluate")
        if combinations > 1:
            self._device.expect(module, "evaluate_general")
        table = boys_table(*(key := (order, wanted.is_single)))
        if key not in self._tables:
            self._tables[key] = self._permanent.copy_of(table.rows)
        consumers = {"digest": has_digest, "store": has_store, "forces": centres}
        return LoadedClass(
            module,
            tier,
            slots,
            self._tables[key],
            table.limit,
            consumers,
            quartets,
            parts,
            combinations,
            table.rows.itemsize,
            abi,
        )

    def loaded(self, wanted: KernelClass, consumer: str) -> LoadedClass:
        if wanted.name not in self._classes:
            self.prepare([wanted])
        if not self._classes[wanted.name].consumers[consumer]:
            raise BackendError(f"class {wanted.name} has lost its recurrence.{consumer}")
        return self._classes[wanted.name]

    def _blocks(
        self, bras: PairGroup, kets: PairGroup, chosen: np.ndarray, omega: float, keep: Any
    ) -> np.ndarray:
        """The elements `keep` of each chosen (bra, ket)'s flattened block."""
        loaded = self.loaded(bras.kind.against(kets.kind), "store")
        size = bras.kind.packed_size * kets.kind.packed_size
        tasks = np.zeros(chosen.shape[1], TASK)
        tasks["bra"], tasks["ket"], tasks["scale"] = *chosen, 1
        device, parts = self._device, []
        with device.active(), Arena(device) as arena:
            job = new_job(omega)
            for side, group in (("bras", bras), ("kets", kets)):
                job[side] = upload(group, arena, loaded.abi)
            launcher = Launcher(
                device, arena, (len(tasks) + WARP) * (loaded.buffer_slots + size) * 8
            )
            for count, address in launcher.store(
                loaded, size, job, arena.copy_of(tasks), len(tasks)
            ):
                blocks = np.empty((count, size))
                device.download(blocks, address)
                parts.append(blocks[:, keep].copy())
        return np.concatenate(parts)

    def diagonal(self, group: PairGroup) -> np.ndarray:
        chosen = np.tile(np.arange(len(group)), (2, 1))
        blocks = [
            self._blocks(each, each, chosen, 0, slice(None, None, each.kind.packed_size + 1))
            for each in single_contractions(group)
        ]
        return np.stack(blocks, axis=1).reshape(-1, *group.kind.block_shape)

    def integrals(self, bras: PairGroup, kets: PairGroup, omega: float) -> np.ndarray:
        chosen = np.indices((len(bras), len(kets))).reshape(2, -1)
        combinations = product(single_contractions(bras), single_contractions(kets))
        blocks = [self._blocks(*both, chosen, omega, slice(None)) for both in combinations]
        shape = (bras.kind.contractions, kets.kind.contractions, *bras.kind.sizes, *kets.kind.sizes)
        return np.stack(blocks, axis=1).reshape(len(bras), len(kets), *shape)

    def _screening(self) -> tuple[Any, int]:
        """Its module, and that module's ABI."""
        if self._common is None:
            path = self._store.fetch([COMMON])[COMMON]
            with self._device.active():
                self._common, self._common_abi = self._device.load(path), self._store.abi_of(path)
        return self._common, self._common_abi

    def bind(self, groups: Sequence[PairGroup]) -> CudaBuilder:
        return CudaBuilder(self._device, *self._screening(), self.loaded, groups)
