"""One geometry, made ready for J/K builds."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf.gto import PTR_ENV_START

from rcgc.backends.interface import ClassWork, JKRequest, PairKind
from rcgc.basis import check_molecule, read_basis
from rcgc.densities import DensityParts
from rcgc.dialects.errors import InputError
from rcgc.options import Settings, checked_omega, checked_threads, checked_tolerance
from rcgc.pairs import ao_indices
from rcgc.screening import screened_pairs

# A unique quartet enters J through both orders of a pair, each read twice.
_COULOMB_WEIGHT = 4.0

Matrices = tuple[np.ndarray | None, np.ndarray | None]


class PairCache:
    """The latest molecule's pairs. PySCF moves atoms in place, so they are keyed by content."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._latest: PreparedMolecule | None = None

    def prepared(self, mol: Any, tolerance: float) -> PreparedMolecule:
        check_molecule(mol)
        latest, key = self._latest, (_content(mol), checked_tolerance(tolerance))
        if latest is None or (latest.content, latest.tolerance) != key:
            latest = self._latest = PreparedMolecule(mol, self.settings, key[1])
        return latest

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_latest": None}


def _content(mol: Any) -> tuple[bytes, bytes, bytes, bool]:
    """What the pairs depend on. The head of `_env` holds settings such as omega."""
    shells, numbers = np.asarray(mol._bas), np.asarray(mol._env)[PTR_ENV_START:]
    return np.asarray(mol._atm).tobytes(), shells.tobytes(), numbers.tobytes(), bool(mol.cart)


class PreparedMolecule:
    """One geometry's pairs, bound to a backend."""

    def __init__(self, mol: Any, settings: Settings, tolerance: float) -> None:
        self.content, self.tolerance, self._settings = _content(mol), tolerance, settings
        self.backend = backend = settings.open_backend(not mol.cart)
        self.basis = read_basis(mol, backend.shares_primitives)
        self.last_work: dict[tuple[PairKind, PairKind], ClassWork] = {}
        groups = screened_pairs(self.basis, backend, tolerance)
        self._builder = backend.bind(groups) if groups else None
        shell_count, ao_count = len(self.basis.shells), self.basis.ao_count
        packed, blocks = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for group in groups:
            packed.append(np.ravel_multi_index(ao_indices(group), (ao_count, ao_count)).ravel())
            shells = group.pairs["first_shell"], group.pairs["second_shell"]
            blocks.append(np.ravel_multi_index(shells, (shell_count, shell_count)))
        self._packed_elements, self._pair_blocks = np.concatenate(packed), np.concatenate(blocks)

    def get_jk(
        self, mol: Any, dm: Any, hermi: int, with_j: bool, with_k: bool, omega: float | None
    ) -> Matrices:
        if not isinstance(hermi, int | np.integer | np.bool_) or hermi not in (0, 1, 2):
            raise InputError(f"hermi is 0, 1 or 2, not {hermi!r}")
        densities = DensityParts(dm, self.basis.ao_count)
        parts = densities.parts
        coulomb, exchange = self._build(
            parts[: densities.symmetric_count if with_j else 0],
            parts[: len(parts) if with_k else 0],
            checked_omega(mol, omega),
        )
        return (
            densities.assemble(coulomb) if with_j else None,
            densities.assemble(exchange) if with_k else None,
        )

    def _block_maxima(self, densities: np.ndarray) -> np.ndarray:
        starts = self.basis.first_aos
        largest = np.abs(densities).max(axis=0, initial=0.0)
        return np.maximum.reduceat(np.maximum.reduceat(largest, starts, axis=0), starts, axis=1)

    def _build(
        self, for_coulomb: np.ndarray, for_exchange: np.ndarray, omega: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """J and K of each density, each still to be added to its transpose."""
        coulomb = np.zeros(for_coulomb.shape)
        if self._builder is None or not (len(for_coulomb) or len(for_exchange)):
            return coulomb, np.zeros(for_exchange.shape)
        norms = np.outer(self.basis.norms, self.basis.norms)
        flat_shape = (len(for_coulomb), norms.size)
        request = JKRequest(
            densities=for_exchange * norms,
            packed_densities=(for_coulomb * norms)
            .reshape(flat_shape)
            .take(self._packed_elements, 1),
            shell_weights=self._block_maxima(for_exchange),
            pair_weights=_COULOMB_WEIGHT * self._block_maxima(for_coulomb).take(self._pair_blocks),
            tolerance=self.tolerance,
            omega=omega,
            threads=checked_threads(self._settings.threads),
        )
        sums = self._builder.build(request)
        self.last_work = sums.work
        coulomb.reshape(flat_shape)[:, self._packed_elements] = 2 * sums.packed_coulomb
        coulomb *= norms
        sums.exchange *= norms
        return coulomb, sums.exchange
