"""What the engine hands to a backend, and what it gets back."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from rcgc.backends.layouts import PairGroup, PairKind
from rcgc.backends.shares import Share
from rcgc.dialects.eri.classes import KernelClass

BACKENDS = ("auto", "cpu", "cuda", "cuda-host")
PRECISIONS = ("mixed", "double")
SURROGATES = ("auto", "fitted", "screened", "none")


class Store(Protocol):
    """A backend's memory for integrals, which lasts as long as this object."""

    @property
    def used(self) -> int: ...

    @property
    def capacity(self) -> int: ...

    def lend(self, borrower: Hashable, wanted: int) -> np.ndarray: ...


class Nearness(NamedTuple):
    """A short-range (ab|cd) is at most its bound, times both pairs' stretches, times the largest
    entry between a shell of the bra and one of the ket. A backend need not use this."""

    near_shells: np.ndarray
    stretches: np.ndarray


@dataclass(frozen=True)
class JKRequest:
    """Real densities in the kernels' normalisation, each symmetric or antisymmetric."""

    densities: np.ndarray
    """For K: [n, ao, ao]."""
    packed_densities: np.ndarray
    """For J: [n, every AO product of every pair, group after group]."""
    shell_weights: np.ndarray
    """The largest element that K reads in each block of two shells."""
    pair_weights: np.ndarray
    """The same for J, for each pair."""
    tolerance: float
    omega: float
    threads: int
    share: Share
    show_progress: bool
    single_below: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    """For each bra group and ket group: FP32 takes sizes times densities below this."""

    store: Store | None = None
    nearness: Nearness | None = None
    product_weights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """For the *energy*: each of J's densities has one, and then each of K's. The energy is the sum
    over unique quartets of the integral times each density's `PAIRINGS`, with these weights."""


class ClassWork(NamedTuple):
    seconds: float
    quartets: float
    primitive_quartets: float


@dataclass
class JKSums:
    """Sums over unique quartets, which the engine has yet to symmetrise."""

    packed_coulomb: np.ndarray
    exchange: np.ndarray
    work: dict[tuple[PairKind, PairKind], ClassWork] = field(default_factory=dict)

    @staticmethod
    def for_request(request: JKRequest) -> JKSums:
        return JKSums(np.zeros(request.packed_densities.shape), np.zeros(request.densities.shape))


def derivative_matrices_for(
    request: JKRequest, atoms: np.ndarray, by_atom: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Zeros for a packed J and a square K, as [owner, axis, density, ...]."""
    owners = (atoms.max() + 1,) * 2 if by_atom else (2, 1)
    return (
        np.zeros((owners[0], 3, *request.packed_densities.shape)),
        np.zeros((owners[1], 3, *request.densities.shape)),
    )


class JKBuilder(Protocol):
    """A backend's copy of one molecule's pairs."""

    def derivative_matrices(
        self, request: JKRequest, atoms: np.ndarray, by_atom: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """J and K over all bras and kets, differentiated by the bra. `atoms` has each AO's.

        With `by_atom`, an owner is the differentiated shell's atom. Otherwise only that shell's
        own rows are kept, and J has one owner for A and one for B.
        """
        ...

    def hessian_sums(self, request: JKRequest, atoms: np.ndarray) -> list[np.ndarray]:
        """For each kernel of `KernelClass.for_hessian`, as [table, atom, atom, derivative].

        The tables are by A and the ket, by B and the ket, and by A and B. The ket is D, or for
        the derivatives by A and C it is C, less the same for D.
        """
        ...

    def build(self, request: JKRequest) -> JKSums: ...

    def forces(self, request: JKRequest) -> np.ndarray:
        """The energy's gradient by each AO's centre, as [ao, axis]."""


class Backend(Protocol):
    name: str
    highest_l: int

    @property
    def can_compile(self) -> bool:
        """Otherwise it has only a library's classes."""

    def prepare(self, classes: Iterable[KernelClass]) -> None:
        """Compile or load these classes."""

    def obtainable(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        """Those of them that `prepare` can get."""

    def unbuilt(self, classes: Iterable[KernelClass]) -> set[KernelClass]:
        """Those of them that `prepare` would have to compile."""

    def diagonal(self, group: PairGroup) -> np.ndarray:
        """(ab|ab), as [pair, *block_shape]."""

    def integrals(self, bras: PairGroup, kets: PairGroup, omega: float) -> np.ndarray:
        """[bra, ket, bra contraction, ket contraction, a, b, c, d]."""

    def bind(self, groups: Sequence[PairGroup]) -> JKBuilder:
        """`groups` are in ascending order of kind."""
