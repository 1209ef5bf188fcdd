"""Checking the keywords of the public functions, and choosing a backend from them."""

from __future__ import annotations

import logging
import math
import numbers
from dataclasses import dataclass, field
from typing import Any

from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.interface import Backend
from rcgc.dialects.errors import InputError

BACKENDS = ("auto", "cpu")
_MOST_THREADS = 4096

logger = logging.getLogger("rcgc")


def checked_threads(threads: Any) -> int:
    if threads is None:
        from pyscf import lib

        return max(1, int(lib.num_threads()))
    if not isinstance(threads, numbers.Integral) or not 1 <= int(threads) <= _MOST_THREADS:
        raise InputError(f"threads must be an integer from 1 to {_MOST_THREADS}, not {threads!r}")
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
    if not isinstance(pipeline, str):
        raise InputError(f"pipeline must be text such as 'default', not {pipeline!r}")
    return pipeline


@dataclass
class Settings:
    """The choices that outlive a geometry, and the backends opened for them."""

    backend: str = "auto"
    threads: int | None = None
    pipeline: str = "default"
    comm: Any = None
    _opened: dict[bool, Backend] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.backend not in BACKENDS:
            raise InputError(f"backend is one of {', '.join(BACKENDS)}, not {self.backend!r}")
        if self.comm is not None:
            raise InputError("comm must be None: builds across MPI ranks are not available")
        checked_threads(self.threads)
        checked_pipeline(self.pipeline)

    def open_backend(self, spherical: bool) -> Backend:
        if spherical not in self._opened:
            self._opened[spherical] = CpuBackend(self.pipeline, spherical)
        return self._opened[spherical]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_opened": {}}
