"""The kernels that a quartet has: plain or differentiated, in FP64 or FP32."""

from __future__ import annotations

import re
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from rcgc.dialects.eri.layouts import Layout
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.errors import InputError

MOST_SUMS_IN_A_THREAD = 320
"""Beyond this, CUDA's `default` factors a VRR. On an H100, a factored VRR in reverse mode took up
to twice as long as two forward kernels, and an unrolled one was at least 1.5 times as quick."""


class Use(StrEnum):
    """What a kernel's derivatives are for. The value is its part of the kernel's name."""

    FORCES = ""
    GRADIENT = "r"
    """All forces of a quartet at once, in reverse mode. Its tensors are not differentiated."""
    MATRICES = "m"
    HESSIAN = "h"
    """Second derivatives: by A and B with two centres, and by A and C with one."""


class KernelClass(NamedTuple):
    """One compiled kernel: a quartet, differentiated by this many of its bra's centres."""

    quartet: Quartet
    centres: int = 0
    is_single: bool = False
    """Whether it computes in FP32."""
    use: Use = Use.FORCES
    lone_sides: int = 0
    """1 for (ab|P) and 2 for (P|Q): on such a side the second shell is the constant 1."""

    @staticmethod
    def from_name(name: str) -> KernelClass:
        parts = re.fullmatch(r"(\d{4})(a?b?)([rmh]?)(p?q?)(s?)", name)
        if parts is None:
            raise InputError(f"{name!r} names no class")
        momenta, centres, use, lone, single = parts.groups()
        return KernelClass(
            Quartet(*map(int, momenta)), len(centres), bool(single), Use(use), len(lone)
        )

    @property
    def name(self) -> str:
        kind = "ab"[: self.centres] + self.use + "pq"[: self.lone_sides]
        return self.quartet.name + kind + ("s" if self.is_single else "")

    @property
    def is_derivative(self) -> bool:
        return bool(self.centres) or self.use is Use.GRADIENT

    @property
    def order(self) -> int:
        """The highest order of the Boys function."""
        return sum(self.quartet) + self.is_derivative + (self.use is Use.HESSIAN)

    def for_gradient(self) -> KernelClass:
        return self._replace(use=Use.GRADIENT)

    def for_forces_on(self, backend: str) -> tuple[KernelClass, ...]:
        """Reverse mode, unless it is too much for one thread of a GPU. Only forward has teams."""
        seeds = Layout.before_hrr(self.quartet).size
        is_too_large = backend.startswith("cuda") and seeds > MOST_SUMS_IN_A_THREAD
        return self.for_forces() if is_too_large else (self.for_gradient(),)

    def for_forces(self) -> tuple[KernelClass, KernelClass]:
        """The two forward kernels that together give this quartet's forces."""
        la, lb, lc, ld = self.quartet
        return self._replace(centres=2), KernelClass(Quartet(lc, ld, la, lb), 1, self.is_single)

    def for_matrices(self) -> tuple[KernelClass, ...]:
        """Both orders, by both centres of the bra."""
        return tuple(each._replace(centres=2, use=Use.MATRICES) for each in self.for_forces())

    def for_hessian(self) -> tuple[KernelClass, ...]:
        """Both orders, twice by the bra's centres; and this one by A and C."""
        both = (each._replace(use=Use.HESSIAN) for each in self.for_matrices())
        return *both, self._replace(centres=1, use=Use.HESSIAN)


def with_forces(classes: Iterable[KernelClass], backend: str) -> set[KernelClass]:
    return {each for plain in classes for each in (plain, *plain.for_forces_on(backend))}
