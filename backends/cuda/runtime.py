"""Loading CUDA classes and running lists of tasks on a device."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from rcgc.backends.cuda.builder import CudaBuilder
from rcgc.backends.cuda.device import LAUNCH, TASK, WARP, Arena, Device
from rcgc.backends.cuda.gpu_device import GpuDevice
from rcgc.backends.cuda.groups import single_contractions, upload
from rcgc.backends.cuda.host_device import HostDevice
from rcgc.backends.cuda.launcher import FACT_COUNT, Facts, Launcher, LoadedClass, new_job
from rcgc.backends.cuda.toolchain import find_host_compiler, find_nvcc
from rcgc.backends.kernels.library import Library, configured_libraries
from rcgc.backends.kernels.sanity import TRIED_ARGUMENTS, check_boys
from rcgc.backends.kernels.store import COMMON, BinaryStore, Recipe, build_order
from rcgc.backends.layouts import CENTRE, INVERSE, PAIR, SCALE, WEIGHTS, PairGroup, PairKind
from rcgc.dialects.boys_table import BoysTable, table_rows
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.shells import Shell
from rcgc.dialects.errors import BackendError
from rcgc.passes.analyses.shared_memory import shared_budget


def open_gpu(
    pipeline: str, spherical: bool, local_rank: int = 0, index: int | None = None
) -> CudaBackend:
    device = GpuDevice(local_rank, index)
    try:
        libraries = configured_libraries("cuda", pipeline, spherical)
        libraries = libraries.where(partial(_suits, device))
        recipe = Recipe("cuda", pipeline, spherical, device.arch)
        find = partial(find_nvcc, device.arch, device.driver_version)
        return CudaBackend("cuda", device, BinaryStore(recipe, find, libraries))
    except BaseException:
        device.close()
        raise


def _suits(device: GpuDevice, library: Library) -> bool:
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
    store = BinaryStore(recipe, find_host_compiler)
    return CudaBackend("cuda-host", HostDevice(), store)


class CudaBackend:
    highest_l = 4

    def __init__(self, name: str, device: Device, store: BinaryStore) -> None:
        self.name, self.device, self.store = name, device, store
        self._classes: dict[str, LoadedClass] = {}
        self._tables: dict[tuple[BoysTable, bool], int] = {}
        self._permanent = Arena(device)
        self.close = weakref.finalize(self, device.close)
        self._common: Any = None

    def prepare(self, classes: Iterable[KernelClass]) -> None:
        names = [n for n in build_order(classes, "cuda") if n != COMMON and n not in self._classes]
        for name, path in self.store.fetch(names).items():
            with self.device.active():
                self._classes[name] = self._describe(KernelClass.from_name(name), path)
            if name == "0000" and self._classes[name].consumers["store"]:
                self._check_boys(path)

    def _check_boys(self, path: Path) -> None:
        """With exponents of 2, (ss|ss) of two unit primitives is F_0 of their distance squared."""
        count, s = len(TRIED_ARGUMENTS), Shell(0, True)
        pairs, table = np.zeros(count + 1, PAIR), np.zeros((count + 1, WEIGHTS.start))
        pairs["primitive_count"], pairs["primitives"] = 1, np.arange(count + 1) * WEIGHTS.start
        table[:, INVERSE], table[:, SCALE] = 1 / 2, 1
        table[:count, CENTRE.start] = np.sqrt(TRIED_ARGUMENTS)
        group = PairGroup(PairKind(s, s, 1, 1), pairs, table)
        try:
            found = self.integrals(group.part(0, count), group.part(count, count + 1), 0)
            check_boys(found.ravel(), path, is_single=False)
        except BackendError:
            del self._classes["0000"]
            raise

    @property
    def can_compile(self) -> bool:
        return self.store.can_compile

    def obtainable(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        return self.store.obtainable(classes)

    def unbuilt(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        return self.store.unbuilt(classes)

    def _describe(self, wanted: KernelClass, path: Path) -> LoadedClass:
        module = self.device.load(path)
        facts, job = np.zeros(FACT_COUNT, np.int64), np.zeros((), LAUNCH)
        with Arena(self.device) as arena:
            job["counter"] = address = arena.copy_of(facts)
            self.device.launch(module, "describe", 1, job)
            self.device.download(facts, address)
        tier, slots, has_digest, has_store, has_forces, quartets, parts, combinations, table = (
            Facts.of(facts)
        )
        self.device.expect(module, "evaluate")
        if combinations > 1:
            self.device.expect(module, "evaluate_general")
        if (key := (table, wanted.is_single)) not in self._tables:
            self._tables[key] = self._permanent.copy_of(table_rows(*key))
        consumers = {"digest": has_digest, "store": has_store, "forces": has_forces}
        return LoadedClass(
            module,
            tier,
            slots,
            self._tables[key],
            consumers,
            quartets,
            parts,
            combinations,
            table_rows(*key).itemsize,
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
        device, parts = self.device, []
        with device.active(), Arena(device) as arena:
            job = new_job(omega)
            for side, group in (("bras", bras), ("kets", kets)):
                job[side] = upload(group, arena)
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

    def _screening(self) -> Any:
        if self._common is None:
            path = self.store.fetch([COMMON])[COMMON]
            with self.device.active():
                self._common = self.device.load(path)
        return self._common

    def bind(self, groups: Sequence[PairGroup]) -> CudaBuilder:
        return CudaBuilder(self.device, self._screening(), self.loaded, groups)
