"""How many threads the BLAS starts. Some have one count, and others one for each thread."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController


class _Libraries(NamedTuple):
    shared: list[Any]
    mkl: list[Any]
    """It has a count for each thread, beside the shared one."""
    openmp: list[Any]
    """Each has a count for each thread, which PySCF follows, and a BLAS that it threads."""


_lock = threading.Lock()
os.register_at_fork(
    before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
)
# Calculations in several threads may overlap. The latest request holds, and the last restores.
_requests: dict[object, Sequence[int]] = {}
_USERS_OWN = object()


@cache
def _libraries() -> _Libraries:
    import scipy.linalg  # noqa: F401

    found = ThreadpoolController().lib_controllers
    mkl = [each for each in found if each.internal_api == "mkl"]
    shared = [each for each in found if each.user_api == "blas" and each not in mkl]
    return _Libraries(shared, mkl, [each for each in found if each.user_api == "openmp"])


def _apply_latest_request() -> None:
    shared, _, openmp = _libraries()
    before = [each.num_threads for each in openmp]
    for library, count in zip(shared, next(reversed(_requests.values())), strict=True):
        library.set_num_threads(count)
        # Otherwise threadpoolctl would ignore all other threads from now on.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()
    # A BLAS that OpenMP threads has just changed OpenMP's count, which is also the job's.
    for runtime, count in zip(openmp, before, strict=True):
        runtime.set_num_threads(count)


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Afterwards, the user's settings are back."""
    (shared, mkl, _), request = _libraries(), object()
    with _lock:
        if len(_requests) <= 1:
            _requests[_USERS_OWN] = [each.num_threads for each in shared]
        _requests[request] = [count] * len(shared)
        _apply_latest_request()
    mkl_counts = [each.dynlib.MKL_Set_Num_Threads_Local(count) for each in mkl]
    try:
        yield
    finally:
        for library, before in reversed(list(zip(mkl, mkl_counts, strict=True))):
            library.dynlib.MKL_Set_Num_Threads_Local(before)
        with _lock:
            del _requests[request]
            _apply_latest_request()


def present_blas_threads() -> int:
    """Of the library that has the most."""
    shared, mkl, _ = _libraries()
    return max((each.num_threads for each in (*shared, *mkl)), default=1)


def keep_thread_serial() -> None:
    """For a thread of our pool, which has a core of its own and must start no others."""
    for runtime in _libraries().openmp:
        runtime.set_num_threads(1)
    for library in _libraries().mkl:
        library.dynlib.MKL_Set_Num_Threads_Local(1)
