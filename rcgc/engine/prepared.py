"""One geometry, made ready for J/K builds and forces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from pyscf.gto import PTR_ENV_START

from rcgc.backends.interface import (
    ClassWork,
    JKBuilder,
    JKRequest,
    PairGroup,
    PairKind,
    Share,
    Store,
)
from rcgc.backends.kernels.cache import checksum
from rcgc.dialects.eri.shells import with_forces
from rcgc.dialects.errors import BackendError, InputError
from rcgc.engine.basis import (
    Basis,
    ao_atoms,
    check_finite,
    check_molecule,
    check_shells,
    read_basis,
)
from rcgc.engine.densities import DensityParts
from rcgc.engine.one_centre import compressed
from rcgc.engine.options import Settings, checked_omega, checked_tolerance
from rcgc.engine.packing import BoundPairs
from rcgc.engine.precision import LARGEST_DENSITY, ROUNDING
from rcgc.engine.screening import classes_of, screened_pairs
from rcgc.engine.short_range import nearness
from rcgc.engine.storage import plan_store
from rcgc.engine.workload import Workload

T = TypeVar("T")
Matrices = tuple[np.ndarray | None, np.ndarray | None]

# A unique quartet enters J through both orders of a pair, each read twice.
_COULOMB_WEIGHT = 4.0
# Forces meet 4 D D from J and 4 k D D from each density's K. Screening takes the larger of the
# two parts, so each counts twice.
_FORCE_WEIGHT = 8.0
_LOOSEST_WITHOUT_DENSITY = 1e-13


class PairCache:
    """The latest molecule's pairs. PySCF moves atoms in place, so they are keyed by content."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._latest: PreparedMolecule | None = None

    def prepared(self, mol: Any, tolerance: float) -> PreparedMolecule:
        ranks, latest = self.settings.ranks, self._latest
        key = ranks.together(lambda: (content_of(mol), checked_tolerance(tolerance)))
        if latest is None or any(ranks.gather(latest.key != key)):
            self.release_store()
            latest = self._latest = PreparedMolecule(mol, self.settings, key)
        return latest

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
    def store(self) -> Store | None:
        return self._latest.store if self._latest else None

    @property
    def stored_bytes(self) -> int:
        return self.store.used if self.store else 0

    def release_store(self) -> None:
        if self._latest is not None:
            self._latest.store = None

    def covers(self, mol: Any) -> bool:
        """Whether there are kernels for this basis."""
        try:
            if self._latest is None or self._latest.key[0] != content_of(mol):
                check_molecule(mol)
                check_shells(mol)
        except InputError:
            return False
        return True

    def get_jk(self, tolerance: float, mol: Any, *request: Any, **options: Any) -> Matrices:
        return self.use(mol, tolerance, lambda ready: ready.get_jk(mol, *request, **options))

    def on_cpu(self, mol: Any, tolerance: float) -> PreparedMolecule | None:
        """For integrals that meet no density, so a loose threshold gives way.

        They are this rank's alone, on the CPU, unless its kernel library is too old for `scatter`.
        """
        own, cache = self.settings, self
        if not self.covers(mol):
            return None
        if own.backend_for(mol).name != "cpu" or own.ranks.size > 1:
            cache = PairCache(Settings("cpu", own.thread_count(), own.pipeline))
        is_current = getattr(cache.settings.backend_for(mol), "is_current", False)
        return cache.prepared(mol, min(tolerance, _LOOSEST_WITHOUT_DENSITY)) if is_current else None

    def gradient(self, tolerance: float, mol: Any, *request: Any) -> np.ndarray:
        return self.use(mol, tolerance, lambda prepared: prepared.gradient(mol, *request))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_latest": None}


def content_of(mol: Any) -> str:
    """What the pairs depend on. The head of `_env` holds settings such as omega."""
    check_molecule(mol)
    arrays = mol._atm, mol._bas, np.asarray(mol._env)[PTR_ENV_START:], bool(mol.cart)
    return checksum(b"".join(np.asarray(array).tobytes() for array in arrays))


def block_maxima(basis: Basis, densities: np.ndarray) -> np.ndarray:
    starts = basis.first_aos
    largest = np.zeros((len(starts),) * 2)
    for density in densities:
        rows = np.maximum.reduceat(np.abs(density), starts, axis=1).T.copy()
        np.maximum(largest, np.maximum.reduceat(rows, starts, axis=1).T, out=largest)
    return largest


class PreparedMolecule:
    """One geometry's pairs, bound to a backend. With MPI, every method is collective."""

    def __init__(self, mol: Any, settings: Settings, key: tuple[str, float]) -> None:
        self.key, self.settings, self.ranks = key, settings, settings.ranks
        self.last_work: dict[tuple[PairKind, PairKind], ClassWork] = {}
        self.last_shared_seconds = 0.0
        ranks = self.ranks
        self.backend = backend = ranks.together(lambda: settings.backend_for(mol))
        self.basis = ranks.together(lambda: read_basis(mol, backend.shares_primitives))
        ranks.require_same("backends", backend.name)
        self._require_same_molecule()
        self._whole = ranks.together(lambda: screened_pairs(self.basis, backend, key[1]))
        groups = ranks.together(lambda: [compressed(group, key[1]) for group in self._whole])
        # Shares refer to places in these lists, whose order rounding could change between CPUs.
        self.groups: Sequence[PairGroup] = ranks.from_root(groups)
        self._pairs = ranks.together(lambda: self._bind(self.groups))
        self.store: Store | None = None
        self.ao_atoms = ao_atoms(mol)

    def _bind(self, groups: Sequence[PairGroup], for_forces: bool = False) -> BoundPairs | None:
        options = self.key[1], self.settings.precision == "mixed", for_forces
        return BoundPairs(self.basis, groups, self.backend, *options) if groups else None

    def _store_within(self, room: Callable[[], float] | None) -> Store | None:
        """`room` gives the bytes that a new store may take. Each rank keeps its own part."""
        pairs = self._pairs
        if self.store is None and room and pairs and getattr(self.backend, "is_current", False):
            workload = Workload(*(part / self.ranks.size for part in pairs.workload))
            self.store = plan_store(pairs.groups, workload, pairs.single, self.key[1], room())
        return self.store

    @property
    def _builder(self) -> JKBuilder:
        assert self._pairs is not None
        return self._pairs.builder

    def _require_same_molecule(self) -> None:
        """An optimiser may round differently on each rank; rank 0's geometry is then used."""
        shells, centres = self.basis.fingerprint()
        self.ranks.require_same("molecules or thresholds", (checksum(shells), self.key[1]))
        agrees = np.allclose(centres, self.ranks.from_root(centres), rtol=0, atol=1e-8)
        self.ranks.require_same("molecules", agrees)

    def parts(self, dm: Any) -> DensityParts:
        """Rank 0's densities count, so that ranks cannot drift apart."""
        own = self.ranks.together(lambda: DensityParts(dm, self.basis.ao_count))
        self.ranks.require_same("shapes of dm", own.shape)
        return self.ranks.from_root(own)

    def request(
        self,
        for_j: np.ndarray,
        for_k: np.ndarray,
        omega: float,
        pairs: BoundPairs | None = None,
        tightened: float = np.inf,
    ) -> JKRequest:
        norms, pairs = self.basis.norms, pairs or self._pairs
        assert pairs is not None
        scaled = for_k * norms
        scaled *= norms[:, None]
        for_exchange = block_maxima(self.basis, for_k)
        # Usually J and K read the very same matrices.
        same = for_j.shape == for_k.shape and np.may_share_memory(for_j, for_k)
        for_coulomb = for_exchange if same else block_maxima(self.basis, for_j)
        tolerance = min(self.key[1], tightened)
        is_moderate = max(for_exchange.max(), for_coulomb.max()) < LARGEST_DENSITY
        return JKRequest(
            densities=scaled,
            packed_densities=pairs.pack(for_j),
            shell_weights=for_exchange,
            pair_weights=_COULOMB_WEIGHT * for_coulomb.take(pairs.blocks),
            tolerance=tolerance,
            omega=omega,
            threads=self.settings.thread_count(),
            share=Share(),
            show_progress=self.ranks.rank == 0,
            single_below=pairs.single * (is_moderate * tolerance / ROUNDING),
            nearness=nearness(self.basis, pairs.groups, omega),
        )

    def divided(self, make: Callable[[], JKRequest], run: Callable[[JKRequest], T]) -> T:
        request = self.ranks.together(make)
        shapes = request.densities.shape, request.packed_densities.shape
        self.ranks.require_same("requests", (request.omega, shapes))
        result, self.last_shared_seconds = self.ranks.divide(
            lambda share: run(replace(request, share=share))
        )
        return result

    def get_jk(
        self,
        mol: Any,
        dm: Any,
        hermi: int,
        with_j: bool,
        with_k: bool,
        omega: float | None,
        tightened: float = np.inf,
        room: Callable[[], float] | None = None,
    ) -> Matrices:
        """`tightened` is a threshold for this build, which counts if it is the lower."""
        self.ranks.together(lambda: _check_hermi(hermi))
        attenuation = self.ranks.together(lambda: checked_omega(mol, omega))
        densities = self.parts(dm)
        for_j = densities.parts[: densities.symmetric_count if with_j else 0]
        for_k = densities.parts[: None if with_k else 0]
        coulomb, exchange = np.zeros(for_j.shape), np.zeros(for_k.shape)
        if self._pairs is not None and (len(for_j) or len(for_k)):

            def request() -> JKRequest:
                plain = self.request(for_j, for_k, attenuation, tightened=tightened)
                return replace(plain, store=self._store_within(room))

            sums = self.divided(request, self._builder.build)
            self.last_work, exchange = sums.work, sums.exchange
            self.ranks.sum(sums.packed_coulomb)
            self.ranks.sum(exchange)
            check_finite(sums.packed_coulomb)
            check_finite(exchange)
            coulomb = self._pairs.unpack(2 * sums.packed_coulomb)
            exchange *= self.basis.norms
            exchange *= self.basis.norms[:, None]
        return (
            densities.assemble(coulomb) if with_j else None,
            densities.assemble(exchange) if with_k else None,
        )

    def gradient(
        self, mol: Any, dm: Any, with_j: bool, exchange_scale: float, omega: float | None
    ) -> np.ndarray:
        """Of (D.J[D] - scale * sum over s of Ds.K[Ds]) / 2, where D sums the real symmetric Ds."""
        attenuation = self.ranks.together(lambda: checked_omega(mol, omega))
        densities = self.parts(dm)
        spins = densities.parts[: densities.symmetric_count]
        for_j, for_k = energy_densities(spins, with_j, exchange_scale)
        gradient = np.zeros((mol.natm, 3))
        if self._pairs is None or not len(spins) or not (len(for_j) or len(for_k)):
            return gradient

        pairs = self._force_pairs

        def request() -> JKRequest:
            self.backend.prepare(with_forces(classes_of(self.groups)))
            return for_products(self.request(for_j, for_k, attenuation, pairs), exchange_scale)

        by_ao = self.divided(request, lambda own: pairs.builder.forces(own, exchange_scale))
        self.ranks.sum(by_ao)
        check_finite(by_ao)
        np.add.at(gradient, self.ao_atoms, by_ao)
        return gradient

    @cached_property
    def _force_pairs(self) -> BoundPairs:
        from rcgc.engine.force_bounds import pairs_for_forces

        groups = self.ranks.from_root(pairs_for_forces(self._whole))
        pairs = self.ranks.together(lambda: self._bind(groups, True))
        assert pairs is not None
        return pairs

    @cached_property
    def unfolded_pairs(self) -> BoundPairs:
        """For derivatives by one AO of a pair, in FP64."""
        from rcgc.engine.force_bounds import pairs_for_forces

        groups = screened_pairs(self.basis, self.backend, self.key[1], fold=False)
        groups = self.ranks.from_root(pairs_for_forces(groups))
        return BoundPairs(self.basis, groups, self.backend, self.key[1], False)


def energy_densities(
    spins: np.ndarray, with_j: bool, exchange_scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The total density for J, and each spin's for K. A term that is not wanted gets none."""
    total = spins.sum(axis=0, keepdims=True)
    return total[: None if with_j else 0], spins[: None if exchange_scale else 0]


def for_products(request: JKRequest, exchange_scale: float) -> JKRequest:
    """With the weights for an energy, where each quartet meets two densities."""
    for_exchange = (_FORCE_WEIGHT * abs(exchange_scale) * len(request.densities)) ** 0.5
    return replace(
        request,
        shell_weights=for_exchange * request.shell_weights,
        pair_weights=_FORCE_WEIGHT**0.5 / _COULOMB_WEIGHT * request.pair_weights,
    )


def _check_hermi(hermi: object) -> None:
    if not isinstance(hermi, int | np.integer | np.bool_) or hermi not in (0, 1, 2):
        raise InputError(f"hermi is 0, 1 or 2, not {hermi!r}")
