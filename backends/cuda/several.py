"""Several GPUs in one process, as one backend."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from rcgc.backends.cuda.builder import CudaBuilder
from rcgc.backends.cuda.runtime import CudaBackend
from rcgc.backends.layouts import PairGroup
from rcgc.backends.protocols import ClassWork, JKRequest, JKSums
from rcgc.backends.shares import Share
from rcgc.backends.system.thread_pool import ThreadPool
from rcgc.dialects.eri.classes import KernelClass

T = TypeVar("T")


class SeveralGpus:
    """Builds are divided evenly. Everything else is the first GPU's."""

    def __init__(self, backends: Sequence[CudaBackend]) -> None:
        self.backends = backends

    def __getattr__(self, name: str) -> Any:
        return getattr(self.backends[0], name)

    def prepare(self, classes: Iterable[KernelClass]) -> None:
        wanted = list(classes)
        for each in self.backends:
            each.prepare(wanted)

    def bind(self, groups: Sequence[PairGroup]) -> _Builders:
        return _Builders([each.bind(groups) for each in self.backends])


def gpus_of(backend: object) -> Sequence[CudaBackend]:
    if isinstance(backend, SeveralGpus):
        return backend.backends
    return [backend] if isinstance(backend, CudaBackend) else []


class _Builders:
    def __init__(self, builders: list[CudaBuilder]) -> None:
        self._builders = builders

    def _divided(self, request: JKRequest, run: Callable[[CudaBuilder, JKRequest], T]) -> list[T]:
        edges = np.linspace(*request.share, len(self._builders) + 1).tolist()
        requests = [replace(request, share=Share(*ends)) for ends in pairwise(edges)]
        with ThreadPool(len(requests)) as pool:
            return list(pool.map(run, self._builders, requests))

    def build(self, request: JKRequest) -> JKSums:
        total, *others = self._divided(request, CudaBuilder.build)
        for other in others:
            total.packed_coulomb += other.packed_coulomb
            total.exchange += other.exchange
            for key, work in other.work.items():
                total.work[key] = ClassWork(*np.add(total.work.get(key, 0), work))
        return total

    def derivative_matrices(self, request: JKRequest, *options: Any) -> Any:
        parts = self._divided(request, lambda each, own: each.derivative_matrices(own, *options))
        return tuple(map(sum, zip(*parts, strict=True)))

    def hessian_sums(self, request: JKRequest, *options: Any) -> Any:
        parts = self._divided(request, lambda each, own: each.hessian_sums(own, *options))
        return list(map(sum, zip(*parts, strict=True)))

    def forces(self, request: JKRequest) -> np.ndarray:
        return np.sum(self._divided(request, lambda each, own: each.forces(own)), 0)
