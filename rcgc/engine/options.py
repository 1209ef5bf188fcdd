"""Checking the keywords of the public functions, and choosing a backend from them."""

from __future__ import annotations

import logging
import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any, cast

from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.cpu.threads import MOST_THREADS
from rcgc.backends.cuda.drivers import NoGpuError, open_driver
from rcgc.backends.protocols import BACKENDS, PRECISIONS, SURROGATES, Backend
from rcgc.backends.system.resources import usable_cores
from rcgc.dialects.errors import BackendError, InputError
from rcgc.engine.log import logger
from rcgc.engine.ranks import Ranks
from rcgc.passes.manager.tables import resolved


def checked_threads(threads: Any) -> int:
    if threads is None:
        from pyscf import lib

        return max(1, int(lib.num_threads()))
    if not isinstance(threads, numbers.Integral) or not 1 <= int(threads) <= MOST_THREADS:
        raise InputError(f"threads must be an integer from 1 to {MOST_THREADS}, not {threads!r}")
    return int(threads)


def checked_number(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def checked_tolerance(tol: Any) -> float:
    if checked_number("tol", tol) < 0:
        raise InputError(f"tol cannot be negative, and is {tol!r}")
    return float(tol)


def checked_omega(mol: Any, omega: Any) -> float:
    """Past these limits, erf(omega r) / r is 0 or 1 / r to double precision."""
    value = checked_number("omega", mol.omega if omega is None else omega)
    return math.copysign(min(max(abs(value), 1e-100), 1e100), value) if value else 0.0


def checked_pipeline(pipeline: Any) -> str:
    if isinstance(pipeline, os.PathLike):
        pipeline = os.fspath(pipeline)
    if not isinstance(pipeline, str):
        raise InputError(f"pipeline must be text such as 'default', not {pipeline!r}")
    return resolved(pipeline)


@dataclass
class Settings:
    """The choices that outlive a geometry, and the backends opened for them."""

    backend: str = "auto"
    threads: int | None = None
    pipeline: str = "default"
    comm: Any = None
    device: int | Sequence[int] | None = None
    precision: str = "mixed"
    surrogate: str = "auto"
    ranks: Ranks = field(init=False, repr=False)
    _opened: dict[tuple[str, bool], Backend] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        self.ranks = Ranks(self.comm)
        self.ranks.together(self._check)

    def _check(self) -> None:
        if self.backend not in BACKENDS:
            raise InputError(f"backend is one of {', '.join(BACKENDS)}, not {self.backend!r}")
        checked_threads(self.threads)
        self.pipeline = checked_pipeline(self.pipeline)
        if self.precision not in PRECISIONS:
            raise InputError(f"precision is {' or '.join(PRECISIONS)}, not {self.precision!r}")
        if self.surrogate not in SURROGATES:
            raise InputError(f"surrogate is one of {', '.join(SURROGATES)}, not {self.surrogate!r}")
        if self._devices() and self.backend not in ("auto", "cuda"):
            raise InputError(f"device chooses a GPU, but the backend is {self.backend}")

    def _devices(self) -> list[int]:
        """This process's GPUs, if the user chose. The ranks of a node take a list's in turn."""
        if self.device is None:
            return []
        listed: Any = (
            list(self.device) if isinstance(self.device, list | tuple | range) else [self.device]
        )
        is_valid = all(isinstance(each, numbers.Integral) and int(each) >= 0 for each in listed)
        if not listed or not is_valid or len(set(listed)) < len(listed):
            raise InputError(f"device is a GPU's number or a list of them, not {self.device!r}")
        own = listed[self.ranks.local_rank % len(listed) :: self.ranks.on_node]
        return list(map(int, own))

    def thread_count(self) -> int:
        """Left to itself, a process takes no more than its part of the cores that it may use."""
        count = checked_threads(self.threads)
        if self.threads is None and count > 1:
            return max(1, min(count, usable_cores() // self.ranks.sharing_cores))
        return count

    def backend_for(self, mol: Any) -> Backend:
        """Runs nothing. So for `auto` this may be a GPU that has yet to pass its check."""
        backend = self._open(self.backend, not mol.cart)
        highest = max((int(row[1]) for row in mol._bas), default=0)
        if highest <= backend.highest_l:
            return backend
        logger.info("using the CPU: %s has no kernels for l = %d", backend.name, highest)
        return self._open("cpu", not mol.cart)

    def cpu_backend(self, mol: Any) -> CpuBackend:
        return cast(CpuBackend, self._open("cpu", not mol.cart))

    def _open(self, name: str, spherical: bool) -> Backend:
        if (name, spherical) not in self._opened:
            self._opened[name, spherical] = self._create(name, spherical)
        return self._opened[name, spherical]

    def _create(self, name: str, spherical: bool) -> Backend:
        if name == "cpu":
            return CpuBackend(self.pipeline, spherical)
        try:
            return self._create_cuda(name, spherical)
        except BackendError as error:
            if name != "auto":
                raise
            return self.fall_back(error, spherical)

    def _create_cuda(self, name: str, spherical: bool) -> Backend:
        if name != "cuda-host":
            open_driver()
        # A machine with no driver is spared these imports, which a small job would notice.
        from rcgc.backends.cuda.runtime import open_gpu, open_host
        from rcgc.backends.cuda.several import SeveralGpus
        from rcgc.backends.cuda.verdicts import refuse_faulty

        if name == "cuda-host":
            return open_host(self.pipeline, spherical)
        if name == "cuda":
            indices: list[Any] = self._devices() or [None]
            gpus = [open_gpu(self.pipeline, spherical, self.ranks.local_rank, i) for i in indices]
            return gpus[0] if len(gpus) == 1 else cast(Backend, SeveralGpus(gpus))
        refuse_faulty(backend := self._open("cuda", spherical))
        logger.info("using the GPU")
        return backend

    def fall_back(self, cause: BackendError, spherical: bool) -> Backend:
        """Settle `auto` on the CPU. Whoever has a GPU, or installed pycuda, gets a warning."""
        backend = self._opened["auto", spherical] = self._open("cpu", spherical)
        expects_gpu = not isinstance(cause, NoGpuError) or find_spec("pycuda")
        level = logging.WARNING if expects_gpu and not self.ranks.rank else logging.INFO
        logger.log(level, "rcgc is using the CPU: %s", cause)
        return backend

    def portable(self) -> dict[str, Any]:
        """Its keywords. A communicator cannot travel, so an unpickled engine works alone."""
        names = "backend", "threads", "pipeline", "device", "precision", "surrogate"
        return {name: getattr(self, name) for name in names}
