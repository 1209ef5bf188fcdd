"""Loading compiled classes and running them on threads."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from ctypes import addressof, byref, c_double, c_int64, c_void_p
from pathlib import Path

import numpy as np

from rcgc.backends.boys_table import boys_table
from rcgc.backends.cache import KernelCache, pipeline_identity
from rcgc.backends.cpu.structures import BoysRows, ClassKernel, Group, Job, LoadedClass
from rcgc.backends.cpu.toolchain import NATIVE_SOURCES, find_toolchain
from rcgc.backends.interface import ClassWork, JKRequest, JKSums, PairGroup
from rcgc.dialects.errors import BackendError
from rcgc.dialects.shells import Quartet

_DRIVER = "driver"


def _address(array: np.ndarray) -> c_void_p:
    assert array.flags.c_contiguous
    return c_void_p(array.ctypes.data)


def _check_memory(exhausted: int) -> None:
    if exhausted:
        raise BackendError("the CPU backend ran out of memory")


def _open(path: Path) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise BackendError(f"cannot load a compiled kernel: {error}") from None


def boys_rows(order: int) -> BoysRows:
    table = boys_table(order)
    return BoysRows(_address(table.rows), table.limit)


class CpuBackend:
    name = "cpu"
    shares_primitives = True

    def __init__(self, pipeline: str, spherical: bool) -> None:
        self._pipeline, self._spherical = pipeline, spherical
        self._toolchain = find_toolchain()
        identity = [*self._toolchain.identity, pipeline_identity(pipeline, "c"), str(spherical)]
        self._cache = KernelCache("cpu", identity, ".so")
        self._libraries: dict[str, ctypes.CDLL] = {}

    def _generate(self, name: str) -> str:
        if name == _DRIVER:
            return (NATIVE_SOURCES / "driver.c").read_text(encoding="utf-8")
        from rcgc.backends.cpu.emitter import emit_c
        from rcgc.passes.pipelines import compile_class

        return emit_c(compile_class(Quartet.from_name(name), self._spherical, self._pipeline, "c"))

    def prepare(self, classes: Iterable[Quartet]) -> None:
        # The slowest to compile go first.
        names = [_DRIVER, *(q.name for q in sorted(set(classes), key=sum, reverse=True))]
        if missing := [name for name in names if name not in self._libraries]:
            paths = self._cache.fetch(missing, self._generate, self._toolchain.build)
            self._libraries |= {name: _open(path) for name, path in paths.items()}

    @property
    def driver(self) -> ctypes.CDLL:
        self.prepare([])
        return self._libraries[_DRIVER]

    def loaded(self, quartet: Quartet, consumer: str) -> LoadedClass:
        self.prepare([quartet])
        kernel = ClassKernel.in_dll(self._libraries[quartet.name], "rcgc_kernel")
        if not getattr(kernel, consumer):
            raise BackendError(f"class {quartet.name} has lost its recurrence.{consumer}")
        return LoadedClass(addressof(kernel), boys_rows(kernel.order))

    def diagonal(self, group: PairGroup) -> np.ndarray:
        loaded = self.loaded(group.kind.against(group.kind), "store")
        out = np.empty((len(group), *group.kind.block_shape))
        _check_memory(
            self.driver.rcgc_diagonal(byref(loaded), byref(Group.of(group)), _address(out))
        )
        return out

    def integrals(self, bras: PairGroup, kets: PairGroup, omega: float) -> np.ndarray:
        bra, ket = bras.kind, kets.kind
        loaded = self.loaded(bra.against(ket), "store")
        shape = (bra.contractions, ket.contractions, *bra.sizes, *ket.sizes)
        out = np.empty((len(bras), len(kets), *shape))
        groups = byref(Group.of(bras)), byref(Group.of(kets))
        _check_memory(
            self.driver.rcgc_store(byref(loaded), *groups, c_double(omega), _address(out))
        )
        return out

    def boys(self, order: int, arguments: np.ndarray) -> np.ndarray:
        """F_0 to F_order as the kernels compute them, for checking."""
        out = np.empty((len(arguments), order + 1))
        count = c_int64(len(arguments))
        self.driver.rcgc_boys(
            byref(boys_rows(order)), order, _address(arguments), count, _address(out)
        )
        return out

    def bind(self, groups: Sequence[PairGroup]) -> CpuBuilder:
        return CpuBuilder(self, groups)


class CpuBuilder:
    def __init__(self, backend: CpuBackend, groups: Sequence[PairGroup]) -> None:
        self._backend, self._groups = backend, groups
        count = len(groups)
        self._views = (Group * count)()
        self._classes = (LoadedClass * count**2)()
        first_pair = packed = 0
        for i, bra in enumerate(groups):
            self._views[i] = Group.of(bra, first_pair, packed)
            first_pair += len(bra)
            packed += len(bra) * bra.kind.packed_size
            for k, ket in enumerate(groups[: i + 1]):
                self._classes[i * count + k] = backend.loaded(bra.kind.against(ket.kind), "digest")
        plans = np.empty((first_pair, 4), np.int64)
        plan_batches = backend.driver.rcgc_plan_batches
        plan_batches.restype = c_int64
        self._batches = plans[: plan_batches(self._views, c_int64(count), _address(plans))].copy()

    def build(self, request: JKRequest) -> JKSums:
        sums = JKSums(np.zeros_like(request.packed_densities), np.zeros_like(request.densities))
        count, shells = len(self._groups), len(request.shell_weights)
        locks = np.zeros(shells + 1, np.uint8)
        job = Job(
            groups=addressof(self._views),
            batches=_address(self._batches),
            batch_count=len(self._batches),
            classes=addressof(self._classes),
            densities=_address(request.densities),
            packed_densities=_address(request.packed_densities),
            shell_weights=_address(request.shell_weights),
            pair_weights=_address(request.pair_weights),
            exchange=_address(sums.exchange),
            packed_coulomb=_address(sums.packed_coulomb),
            locks=_address(locks),
            group_count=count,
            aos=request.densities.shape[1],
            shells=shells,
            packed=request.packed_densities.shape[1],
            coulombs=len(request.packed_densities),
            exchanges=len(request.densities),
            largest_pair_weight=request.pair_weights.max(),
            tolerance=request.tolerance,
            omega=request.omega,
        )
        work = np.zeros((request.threads, count, count, len(ClassWork._fields)))
        run = self._backend.driver.rcgc_jk
        # The calling thread only waits, so it can still take Ctrl-C and stop the others.
        with ThreadPoolExecutor(len(work)) as pool:
            try:
                for exhausted in pool.map(lambda own: run(byref(job), _address(own)), work):
                    _check_memory(exhausted)
            finally:
                job.cancelled = 1
        totals = work.sum(axis=0)
        for i, bra in enumerate(self._groups):
            for k, ket in enumerate(self._groups[: i + 1]):
                sums.work[bra.kind, ket.kind] = ClassWork(*totals[i, k])
        return sums
