"""The time of one compiled kernel of a class, on one thread.

The real driver takes made-up pairs from their primitives to the result, so a time includes the Boys
function and the digestion, or the contraction to forces.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from ctypes import CDLL, byref
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from rcgc.backends import layouts
from rcgc.backends.cpu.derivatives import BEFORE, BY_ROW, ket_rows
from rcgc.backends.cpu.jobs import Jobs
from rcgc.backends.cpu.structures import (
    ClassKernel,
    DerivativeJob,
    LoadedClass,
    address_of,
    check_memory,
)
from rcgc.backends.cpu.toolchain import find_toolchain
from rcgc.backends.kernels.store import COMMON, COMMON_SINGLE, BinaryStore, Recipe
from rcgc.backends.kernels.tools import open_library
from rcgc.backends.layouts import PairGroup, PairKind
from rcgc.backends.protocols import ClassWork, JKRequest, derivative_matrices_for
from rcgc.backends.shares import Share
from rcgc.dialects.eri.classes import KernelClass, Use
from rcgc.dialects.eri.shells import Shell
from rcgc.dialects.errors import BackendError, InputError
from rcgc.engine.pairs.shell_pairs import link

_PRIMITIVES = {0: 3, 1: 2}
"""Of a shell, by its l, as in common basis sets. Higher shells have one."""
_SHELLS, _BRAS, _FEWEST_KETS, _MOST_KETS = 16, 16, 8, 256
_INTEGRALS_IN_A_RUN = 1e6
# In the driver's table of classes, the bras' group against the kets'. The others stay empty.
_PLACE = 2
_OF_THE_SECOND_DRIVER = (Use.MATRICES, Use.HESSIAN)


def _made_up_pairs(shells: Sequence[Shell], count: int, first_ao: int, seed: int) -> PairGroup:
    rng, kind = np.random.default_rng(seed), PairKind(shells[0], shells[1], 1, 1)
    pairs = np.zeros(count, layouts.PAIR)
    pairs["separation"], pairs["bound"], pairs["run_end"] = rng.uniform(-1, 1, (count, 3)), 1, count
    pairs["primitive_count"] = math.prod(_PRIMITIVES.get(shell.l, 1) for shell in shells)
    for name, size in zip(("first", "second"), kind.sizes, strict=True):
        pairs[f"{name}_shell"] = numbers = rng.integers(_SHELLS, size=count)
        pairs[f"{name}_ao"] = first_ao + size * numbers
        first_ao += size * _SHELLS
    table = rng.uniform(0.3, 1, (pairs["primitive_count"].sum(), layouts.WEIGHTS.start))
    table[:, layouts.CENTRE] *= 6
    table[:, layouts.BOUND] = 1
    return replace(link(kind, pairs, table), sizes=np.ones(count))


class _Drivers:
    """Always today's, whatever library is configured."""

    @staticmethod
    @cache
    def driver_for(is_single: bool) -> CDLL:
        name = COMMON_SINGLE if is_single else COMMON
        store = BinaryStore(Recipe("c", "default", True), find_toolchain)
        return open_library(store.fetch([name])[name])


def check_timeable(wanted: KernelClass) -> None:
    if wanted.lone_sides or (wanted.use in _OF_THE_SECOND_DRIVER and wanted.is_single):
        raise InputError(
            f"class {wanted.name} cannot be timed: the timer takes classes of four centres, "
            "and derivative matrices and Hessians only in FP64"
        )


class Stopwatch:
    def __init__(self, wanted: KernelClass, spherical: bool) -> None:
        check_timeable(wanted)
        shells = [Shell(l, spherical) for l in wanted.quartet]
        sizes = [len(shell.components) for shell in shells]
        kets = int(
            np.clip(_INTEGRALS_IN_A_RUN / _BRAS / math.prod(sizes), _FEWEST_KETS, _MOST_KETS)
        )
        groups = [
            _made_up_pairs(shells[2:], kets, 0, 0),
            _made_up_pairs(shells[:2], _BRAS, _SHELLS * sum(sizes[2:]), 1),
        ]
        aos, packed = _SHELLS * sum(sizes), sum(len(g) * g.kind.packed_size for g in groups)
        densities, weights = (np.ones((1, aos, aos)), np.ones((1, packed))), np.ones((_SHELLS,) * 2)
        single_below = np.full((2, 2), 1e30 * wanted.is_single)
        self._request = JKRequest(
            *densities, weights, np.ones(kets + _BRAS), 0, 0, 1, Share(), False, single_below
        )
        self._request = replace(self._request, product_weights=np.ones(2))
        drivers: Any = _Drivers
        self._jobs, self._wanted, self._quartets = Jobs(drivers, groups), wanted, kets * _BRAS
        self._atoms = np.zeros(aos, np.int32)

    def nanoseconds(self, kernel: ClassKernel) -> float:
        """For each contracted quartet."""
        wanted, classes = self._wanted, (LoadedClass * 4)()
        consumer = "forces" if wanted.centres else "seed" if wanted.is_derivative else "digest"
        if not getattr(kernel, consumer):
            raise BackendError(f"class {wanted.name} has lost its recurrence.{consumer}")
        classes[_PLACE] = LoadedClass.of(kernel, wanted.is_single)
        seconds = self._derivatives(classes) if wanted.is_derivative else self._digestion(classes)
        return 1e9 * seconds / self._quartets

    def _digestion(self, classes: Any) -> float:
        own, request = self._jobs.precision(self._wanted.is_single), self._request
        work = np.zeros((4, len(ClassWork._fields)))
        sums = {"exchange": request.densities * 0, "packed_coulomb": request.packed_densities * 0}
        job = self._jobs.job(own, request, classes, **sums)
        check_memory(own.driver.rcgc_jk(byref(job), address_of(work)))
        done = ClassWork(*work[_PLACE].tolist())
        assert done.quartets == self._quartets
        return done.seconds

    def _derivatives(self, classes: Any) -> float:
        own, wanted = self._jobs.precision(self._wanted.is_single), self._wanted
        coulomb, exchange = derivative_matrices_for(self._request, self._atoms, by_atom=False)
        plain = self._jobs.job(
            own, self._request, classes, exchange=exchange, packed_coulomb=coulomb
        )
        job = DerivativeJob(plain, atom_count=1, atoms=address_of(self._atoms))
        job.mode = BEFORE if wanted.use is Use.HESSIAN else BY_ROW
        job.derivatives = 21 if wanted.centres == 2 else 9
        rows = ket_rows(self._jobs.groups)
        if wanted.use is Use.HESSIAN and wanted.centres == 1:
            job.ket_rows = address_of(rows)
        # The forces on each AO, or the Hessian's three tables.
        result = np.zeros(3 * max(len(self._atoms), job.derivatives))
        run = (
            own.driver.rcgc_derivatives
            if wanted.use in _OF_THE_SECOND_DRIVER
            else own.driver.rcgc_forces
        )
        start = time.perf_counter()
        check_memory(run(byref(job), address_of(result)))
        return time.perf_counter() - start
