"""Keeping the latest geometry's pairs from one call to the next."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakSet

import numpy as np
from pyscf.gto import PTR_ENV_START
from xxhash import xxh3_128_hexdigest

from rcgc import pickles
from rcgc.backends.protocols import Store
from rcgc.dialects.errors import BackendError, InputError
from rcgc.engine.builds.coulomb_exchange import Matrices, build_jk
from rcgc.engine.builds.forces import build_forces
from rcgc.engine.builds.prepared import PreparedMolecule
from rcgc.engine.options import Settings, checked_tolerance
from rcgc.engine.pairs.basis import (
    check_molecule,
    check_shells,
)
from rcgc.engine.planner import Planner
from rcgc.engine.planning.ledger import ledger
from rcgc.engine.planning.plan import FOR_AN_ENGINE

T = TypeVar("T")

_LOOSEST_WITHOUT_DENSITY = 1e-13


_idle: WeakSet[PairCache] = WeakSet()


def idle_bytes() -> int:
    return sum(store.capacity for pairs in list(_idle) for store in pairs.stores)


def release_idle_stores(above: float) -> None:
    """If together they hold more than this many bytes."""
    if idle_bytes() > above:
        for pairs in list(_idle):
            pairs.release_store()


class PairCache:
    """The latest molecule's pairs. PySCF moves atoms in place, so they are keyed by content."""

    def __init__(self, settings: Settings, builds: float = FOR_AN_ENGINE) -> None:
        self.settings, self._builds = settings, builds
        self._latest: PreparedMolecule | None = None

    def prepared(self, mol: Any, tolerance: float) -> PreparedMolecule:
        ranks, latest = self.settings.ranks, self._latest
        key = ranks.together(lambda: (content_of(mol), checked_tolerance(tolerance)))
        if latest is None or any(ranks.gather(latest.key != key)):
            self.release_store()
            ranks.together(lambda: self._check_a_chosen_gpu(mol))
            latest = self._latest = PreparedMolecule(mol, self.settings, key, self._builds)
            ledger().has_loaded = True
        return latest

    def _check_a_chosen_gpu(self, mol: Any) -> None:
        if self.settings.backend == "auto" and self.settings.backend_for(mol).name != "cpu":
            from rcgc.engine.gpu_trust import settle_auto

            settle_auto(self.settings, mol)

    def use(self, mol: Any, tolerance: float, action: Callable[[PreparedMolecule], T]) -> T:
        """If `auto` chose a GPU that then fails, for lack of memory say, the CPU takes over."""
        settings = self.settings
        try:
            return action(self.prepared(mol, tolerance))
        except BackendError as error:
            if (
                settings.backend != "auto"
                or settings.ranks.size > 1
                or settings.backend_for(mol).name == "cpu"
            ):
                raise
            settings.fall_back(error, not mol.cart)
        self._latest = None
        return action(self.prepared(mol, tolerance))

    @property
    def stores(self) -> list[Store]:
        return list(self._latest.stores.values()) if self._latest else []

    @property
    def stored_bytes(self) -> int:
        return sum(store.used for store in self.stores)

    def keep_store(self) -> None:
        """Until it is used again, it goes as soon as another object wants the memory."""
        _idle.add(self)

    def at_hand(self, mol: Any) -> PreparedMolecule | None:
        """This geometry's pairs, if they have been made."""
        latest = self._latest
        return latest if latest is not None and latest.key[0] == content_of(mol) else None

    def release_store(self) -> None:
        _idle.discard(self)
        if self._latest is not None:
            self._latest.stores.clear()

    @cached_property
    def planner(self) -> Planner:
        return Planner(self.settings)

    def obstacle(self, mol: Any) -> str | None:
        """Why there are no kernels for this basis, or None."""
        try:
            if self.at_hand(mol) is None:
                check_molecule(mol)
                check_shells(mol)
        except InputError as error:
            return str(error)
        return None

    def get_jk(self, tolerance: float, mol: Any, *request: Any, **options: Any) -> Matrices:
        _idle.discard(self)
        return self.use(mol, tolerance, lambda ready: build_jk(ready, mol, *request, **options))

    def on_cpu(self, mol: Any, tolerance: float) -> PreparedMolecule | None:
        """For integrals that meet no density, so a loose threshold gives way.

        They are this rank's alone, on the CPU.
        """
        own, cache = self.settings, self
        if self.obstacle(mol):
            return None
        if own.backend_for(mol).name != "cpu" or own.ranks.size > 1:
            cache = PairCache(Settings("cpu", own.thread_count(), own.pipeline))
        return cache.prepared(mol, min(tolerance, _LOOSEST_WITHOUT_DENSITY))

    def gradient(self, tolerance: float, mol: Any, *request: Any) -> np.ndarray:
        return self.use(mol, tolerance, lambda prepared: build_forces(prepared, mol, *request))

    def __reduce__(self) -> tuple[Any, ...]:
        return pickles.reduction("pairs", settings=self.settings.portable(), builds=self._builds)

    @staticmethod
    def from_record(settings: dict[str, Any], builds: float) -> PairCache:
        return PairCache(Settings(**settings), builds)

    __setstate__ = pickles.fill_former_pairs


def content_of(mol: Any) -> str:
    """What the pairs depend on. The head of `_env` holds settings such as omega."""
    check_molecule(mol)
    arrays = np.asarray(mol._atm), np.asarray(mol._bas), np.asarray(mol._env)[PTR_ENV_START:]
    return xxh3_128_hexdigest(b"".join([a.tobytes() for a in arrays]), seed=bool(mol.cart))
