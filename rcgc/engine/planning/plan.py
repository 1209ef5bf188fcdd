"""The plan of a job: who runs each step, its surrogate, its precision and its storage.

A run, `rcgc.explain` and `--dry-run` all ask here. Asking compiles nothing and books nothing.
"""

from __future__ import annotations

import os
import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rcgc.backends.kernels.cache import cache_folders
from rcgc.backends.layouts import PairGroup
from rcgc.backends.protocols import Backend
from rcgc.backends.system.resources import usable_cores
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.errors import BackendError
from rcgc.engine.options import Settings
from rcgc.engine.planning.ledger import ledger
from rcgc.engine.planning.rates import Rates, rates_for
from rcgc.engine.planning.sizes import sizes_of
from rcgc.engine.planning.storage import Storage, storage_for
from rcgc.engine.planning.workload import Workload

if TYPE_CHECKING:
    from rcgc.engine.planning.response_costs import Response
    from rcgc.engine.planning.scf_costs import Scf, ScfCosts

FOR_AN_ENGINE, FOR_A_SURROGATE, FOR_A_JOB = 400, 12, 2
"""The builds whose time an FP32 kernel may take to compile, by who asks for them.

FP32 takes a fifth off an exact build, and nearly half off a loosely screened one.
"""
_TOO_SMALL = "it is too small a job for our kernels to pay"


class Offer(NamedTuple):
    """What taking a step over would save, and what it needs."""

    saving: float
    """In a whole job."""
    saving_now: float
    """In the call at hand."""
    classes: Callable[[], Iterable[KernelClass]] = tuple
    grid_kernels: Callable[[bool], int] = lambda _: 0
    """How many are missing. It is told if the cache is known to be empty."""
    fill_flag: str = "--gradients"
    """With which `rcgc cache --fill` compiles them."""


@dataclass(frozen=True)
class Aside:
    """Why kernels that would be quicker are not used, and what one call loses by that."""

    reason: str
    key: str = ""
    """Names the kernels, in the ledger."""
    loss: float = 0
    cure: str | None = None
    """The command that compiles them. Without one, they only have to be loaded."""

    def __str__(self) -> str:
        return f"{self.reason}; `{self.cure}` compiles them now" if self.cure else self.reason


class Precision(NamedTuple):
    is_single: np.ndarray
    """For each [bra group, ket group]."""
    kernels: set[KernelClass]
    forgone: Aside | None = None


class Choice(NamedTuple):
    surrogate: str
    reason: str | None = None
    """Why there is none."""


def is_repaid(compiling: float, saving: float, key: str = "") -> bool:
    """The one rule for compiling: what earlier jobs lost, and what is still to save, must pay."""
    return saving + (ledger().lost(key) if key else 0) >= compiling


class Plan:
    def __init__(self, settings: Settings, mol: Any) -> None:
        self._settings, self._mol = settings, mol

    @cached_property
    def _threads(self) -> int:
        return self._settings.thread_count()

    @cached_property
    def _backend(self) -> Backend:
        """Opening one takes longer than a small job, so only what needs it asks."""
        return self._settings.backend_for(self._mol)

    @cached_property
    def rates(self) -> Rates:
        return rates_for(self._backend.name, self._threads)

    def aside(self, step: str, offer_at: Callable[[Rates], Offer]) -> Aside | None:
        """Why PySCF would finish this step sooner, or None."""
        rates = rates_for("cpu", 1)
        if (offer := offer_at(rates)).saving <= 0:
            return Aside(_TOO_SMALL)
        mol, book = self._mol, ledger()
        momenta = "".join(map(str, sizes_of(mol).momenta))
        key = f"{step} {'cart' if mol.cart else 'sph'} {momenta}"
        saving, loss = offer.saving / self._threads, max(0, offer.saving_now) / self._threads
        loading = rates.further_loading if book.has_loaded else rates.first_loading
        if saving + book.lost_unloaded[key] < loading:
            return Aside(_TOO_SMALL, key, loss)
        try:
            compiling = (
                self._seconds_to_compile(offer_at, is_empty=True) if _has_no_kernels() else 0
            )
            if is_repaid(compiling, saving, key):
                compiling = self._seconds_to_compile(offer_at, is_empty=False)
                saving = offer_at(self.rates).saving / self._threads
        except BackendError as error:
            return Aside(f"there is {error}" if str(error).startswith("no ") else str(error))
        if not compiling or is_repaid(compiling, saving, key):
            return None
        wait = f"compiling its kernels would take about {compiling:.0f} s"
        return Aside(f"{wait}, which such jobs have not yet repaid", key, loss, self._cure(offer))

    def _seconds_to_compile(self, offer_at: Callable[[Rates], Offer], is_empty: bool) -> float:
        """By the clock. For an empty cache this opens no backend, and takes the CPU's rates."""
        rates = rates_for("cpu", 1)
        offer = offer_at(rates)
        unbuilt = set(offer.classes())
        if unbuilt and not is_empty:
            rates = self.rates
            unbuilt = self._backend.unbuilt(offer_at(rates).classes())
            if unbuilt and not self._backend.can_compile:
                raise BackendError("no compiler for the classes that the kernel library lacks")
        work = sum(map(rates.compiling, unbuilt)) + rates.grid_kernel * offer.grid_kernels(is_empty)
        return rates.starting_to_compile + work / usable_cores() if work else 0

    def _cure(self, offer: Offer) -> str:
        mol = self._mol
        basis = mol.basis if isinstance(mol.basis, str) and "\n" not in mol.basis else "BASIS"
        elements = ",".join(sorted({symbol.rpartition("-")[2] for symbol in mol.elements}))
        flags = ["--elements", elements, offer.fill_flag, *["--cart"] * bool(mol.cart)]
        return shlex.join(["rcgc", "cache", "--fill", basis, *flags])

    def precision(
        self,
        groups: Sequence[PairGroup],
        workload: Workload,
        is_safe: np.ndarray,
        builds: float,
        for_forces: bool = False,
    ) -> Precision:
        """FP32 goes where it is safe, and its kernels exist or `builds` repay them."""
        chosen, seconds = np.zeros(is_safe.shape, bool), workload.seconds(self.rates)
        if seconds.sum() < self.rates.shortest_single_build:
            return Precision(chosen, set())
        places: dict[KernelClass, list[tuple[int, int]]] = {}
        for i, k in np.argwhere(np.tril(is_safe)).tolist():
            kernel = groups[i].kind.against(groups[k].kind)._replace(is_single=True)
            places.setdefault(kernel, []).append((i, k))
        name = self._backend.name
        needs = {each: set(each.for_forces_on(name) if for_forces else [each]) for each in places}
        unbuilt, forgone = self._backend.unbuilt(set().union(*needs.values())), None
        if for_forces and unbuilt and builds:
            forgone = self._forgone_in_forces(unbuilt, float(seconds.sum()))
            # They come all at once, so that every core compiles.
            builds = builds if forgone else np.inf
        wanted, may_compile = set[KernelClass](), builds and self._backend.can_compile
        for kernel, own in places.items():
            missing = needs[kernel] & unbuilt
            compiling = len(missing) * self.rates.compiling(kernel)
            saving = builds * max(1e-300, sum(seconds[at] for at in own))
            if not missing or (may_compile and is_repaid(compiling, saving)):
                chosen[*np.transpose(own)], wanted = True, wanted | needs[kernel]
        return Precision(chosen, wanted, forgone)

    def _forgone_in_forces(self, unbuilt: set[KernelClass], build: float) -> Aside | None:
        key = f"FP32 forces to order {max(kernel.order for kernel in unbuilt)}"
        saving = self.rates.single_saving_in_forces * build
        if is_repaid(sum(map(self.rates.compiling, unbuilt)), saving, key):
            return None
        return Aside("gradients have not yet repaid their FP32 kernels", key, saving)

    def storage(
        self,
        groups: Sequence[PairGroup],
        is_single: np.ndarray,
        tolerance: float,
        room: Callable[[], float],
    ) -> Storage | None:
        if not self.rates.stores_integrals:
            return None
        return storage_for(groups, is_single, tolerance, self._settings.ranks.size, room())

    def costs(self, scf: Scf) -> ScfCosts:
        # A small job should not pay for this import.
        from rcgc.engine.planning.scf_costs import ScfCosts

        return ScfCosts(scf, self.rates, self._settings)

    def surrogate(self, scf: Scf, fitting_molecule: Callable[[], Any]) -> Choice:
        """The one that was asked for if it can run, and else the quickest."""
        asked, costs = self._settings.surrogate, self.costs(scf)
        seconds = {"screened": costs.screened()}
        if (auxmol := self._fitting_molecule(fitting_molecule)) is not None:
            rival, fitted = min(seconds["screened"], costs.none()), costs.fitted(auxmol.nao)
            fits = costs.fitted_bytes(auxmol.nao) < scf.room
            if fits and self._repays_fitting(costs.fitted_classes(auxmol), rival - fitted):
                seconds["fitted"] = fitted
        name = asked if asked in seconds else min(seconds, key=seconds.__getitem__)
        if asked == "auto" and seconds[name] > costs.none():
            return Choice("none", "the cost model expects no gain from a surrogate")
        return Choice(name)

    def fitting(
        self, scf: Scf, response: Response, fitting_molecule: Callable[[], Any]
    ) -> bool | None:
        """Whether a response's fitted operator keeps its matrix. None means the screened one."""
        from rcgc.engine.planning.response_costs import ResponseCosts

        if (auxmol := self._fitting_molecule(fitting_molecule)) is None:
            return None
        costs, functions = ResponseCosts(scf, response, self.rates, self._settings), auxmol.nao
        forms = [
            keeps_matrix for keeps_matrix in (True, False) if costs.fits(functions, keeps_matrix)
        ]
        if not forms:
            return None
        best = min(forms, key=partial(costs.by_fitting, functions))
        saving = costs.by_screening() - costs.by_fitting(functions, best)
        return best if self._repays_fitting(costs.fitted_classes(auxmol), saving) else None

    def _fitting_molecule(self, find: Callable[[], Any]) -> Any:
        """None unless fitting may be chosen."""
        asked = self._settings.surrogate
        is_local = self._backend.name == "cpu" and self._settings.ranks.size == 1
        if asked != "fitted" and not (asked == "auto" and is_local):
            return None
        return find() if self._settings.cpu_backend(self._mol).can_compile else None

    def _repays_fitting(self, classes: set[KernelClass], saving: float) -> bool:
        unbuilt = self._settings.cpu_backend(self._mol).unbuilt(classes)
        waiting = sum(map(rates_for("cpu", 1).compiling, unbuilt)) / usable_cores()
        saving *= self.rates.jobs_to_repay / self._threads
        return self._settings.surrogate == "fitted" or is_repaid(waiting, saving)


def _has_no_kernels() -> bool:
    return not cache_folders() and not os.environ.get("RCGC_KERNEL_LIBRARY")
