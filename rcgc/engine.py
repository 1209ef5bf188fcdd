"""The J/K engine."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgc.backends.interface import Backend, ClassWork, JKRequest, PairKind
from rcgc.basis import check_molecule, read_basis
from rcgc.densities import DensityParts
from rcgc.dialects.errors import InputError
from rcgc.options import checked_omega, checked_threads, checked_tolerance, open_backend
from rcgc.pairs import ao_indices
from rcgc.screening import screened_pairs

# A unique quartet enters J through both orders of a pair, each read twice.
_COULOMB_WEIGHT = 4.0


class JKEngine:
    """Builds Coulomb and exchange matrices for one PySCF molecule.

    Args:
        mol: a `pyscf.gto.Mole`. If it is changed in place, the engine follows.
        backend: `cpu`, `cuda`, `cuda-host`, or `auto` for a usable GPU and else the CPU.
        threads: CPU threads. `None` follows PySCF's count.
        tol: contributions whose Schwarz bound times the density is below this are skipped.
        pipeline: the passes that make the kernels, as `rcgc-opt --pass-pipeline` takes them.
        comm: must be `None`; builds across MPI ranks are not available.
    """

    def __init__(
        self,
        mol: Any,
        backend: str = "auto",
        threads: int | None = None,
        tol: float = 1e-13,
        pipeline: str = "default",
        comm: Any = None,
    ) -> None:
        check_molecule(mol)
        if comm is not None:
            raise InputError("comm must be None: builds across MPI ranks are not available")
        checked_threads(threads)
        self._mol, self._threads, self._tolerance = mol, threads, checked_tolerance(tol)
        self._backend_name, self._pipeline = backend, pipeline
        self._state: _PreparedMolecule | None = None
        self._prepared()

    @property
    def backend(self) -> str:
        """The backend in use, which for `auto` is the one it chose."""
        return self._prepared().backend.name

    def get_jk(
        self,
        dm: Any,
        hermi: int = 1,
        with_j: bool = True,
        with_k: bool = True,
        omega: float | None = None,
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """J[k,l] = sum (ij|kl) dm[j,i] and K[i,l] = sum (ij|kl) dm[j,k], shaped like `dm`.

        A positive `omega` gives erf(omega r) / r, a negative one erfc, and `None` takes
        `mol.omega`. A matrix that is not asked for is `None`.
        """
        if hermi not in (0, 1, 2):
            raise InputError(f"hermi is 0, 1 or 2, not {hermi!r}")
        prepared = self._prepared()
        densities = DensityParts(dm, prepared.basis.ao_count)
        parts = densities.parts
        coulomb, exchange = prepared.build(
            parts[: densities.symmetric_count if with_j else 0],
            parts[: len(parts) if with_k else 0],
            checked_omega(self._mol, omega),
            checked_threads(self._threads),
        )
        return (
            densities.assemble(coulomb) if with_j else None,
            densities.assemble(exchange) if with_k else None,
        )

    def _prepared(self) -> _PreparedMolecule:
        state, content = self._state, _content(self._mol)
        if state is None or state.content != content:
            spherical = not self._mol.cart
            if state is not None and state.basis.shells[0].shell.spherical == spherical:
                backend = state.backend
            else:
                backend = open_backend(self._backend_name, self._pipeline, spherical)
            state = self._state = _PreparedMolecule(self._mol, backend, self._tolerance)
        return state

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_state": None}


def _content(mol: Any) -> tuple[bytes, bytes, bytes, bool]:
    """What the pairs depend on. The head of `_env` holds settings such as omega."""
    from pyscf.gto import PTR_ENV_START

    shells, numbers = np.asarray(mol._bas), np.asarray(mol._env)[PTR_ENV_START:]
    return np.asarray(mol._atm).tobytes(), shells.tobytes(), numbers.tobytes(), bool(mol.cart)


class _PreparedMolecule:
    """One geometry's pairs, bound to a backend."""

    def __init__(self, mol: Any, backend: Backend, tolerance: float) -> None:
        self.content, self.backend, self._tolerance = _content(mol), backend, tolerance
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

    def _block_maxima(self, densities: np.ndarray) -> np.ndarray:
        starts = self.basis.first_aos
        largest = np.abs(densities).max(axis=0, initial=0.0)
        return np.maximum.reduceat(np.maximum.reduceat(largest, starts, axis=0), starts, axis=1)

    def build(
        self, for_coulomb: np.ndarray, for_exchange: np.ndarray, omega: float, threads: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """J and K of each density, each still to be added to its transpose."""
        coulomb = np.zeros(for_coulomb.shape)
        if self._builder is None or not (len(for_coulomb) or len(for_exchange)):
            return coulomb, np.zeros(for_exchange.shape)
        norms = np.outer(self.basis.norms, self.basis.norms)
        flat_shape = (len(for_coulomb), norms.size)
        request = JKRequest(
            densities=for_exchange * norms,
            packed_densities=(for_coulomb * norms).reshape(flat_shape).take(self._packed_elements, 1),
            shell_weights=self._block_maxima(for_exchange),
            pair_weights=_COULOMB_WEIGHT * self._block_maxima(for_coulomb).take(self._pair_blocks),
            tolerance=self._tolerance,
            omega=omega,
            threads=threads,
        )
        sums = self._builder.build(request)
        self.last_work = sums.work
        coulomb.reshape(flat_shape)[:, self._packed_elements] = 2 * sums.packed_coulomb
        coulomb *= norms
        sums.exchange *= norms
        return coulomb, sums.exchange
