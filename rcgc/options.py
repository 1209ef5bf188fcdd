"""Checking the keywords of the public functions, and choosing a backend from them."""

from __future__ import annotations

import logging
import math
import numbers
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


def open_backend(name: str, pipeline: str, spherical: bool) -> Backend:
    if name not in BACKENDS:
        raise InputError(f"backend is one of {', '.join(BACKENDS)}, not {name!r}")
    if not isinstance(pipeline, str):
        raise InputError(f"pipeline must be text such as 'default', not {pipeline!r}")
    return CpuBackend(pipeline, spherical)
