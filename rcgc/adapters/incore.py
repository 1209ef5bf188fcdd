"""`mf._eri`: the array that plain PySCF would have left behind, made only if it is read."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
from pyscf import lib

from rcgc.engine.builds.packed import packed_integrals
from rcgc.engine.cache import content_of

# These read `_eri` only to choose between in-core and direct J and K, or to pass it on.
_SCF_MODULES = tuple(f"pyscf.{name}" for name in ("scf.", "dft.", "soscf.", "x2c.x2c", "lib."))
_SAMPLED_ELEMENTS = 1 << 20


class Incore:
    """Shallow copies of an object share this, as they would share the array."""

    def __init__(self) -> None:
        self.is_owed = False
        self.array: np.ndarray | None = None
        self._made_for: tuple[str, float] | None = None
        self._sample = 0.0

    def read(self, mf: Any) -> np.ndarray | None:
        """Whoever asks is about to need memory, for this array or for want of it."""
        mf._rcgc.release_store()
        if not self.is_owed:
            return None
        key = content_of(mf.mol), mf.mol.omega
        if self.array is None or self._made_for != key:
            self.array = None
            self.array, self._made_for = _computed(mf), key
            self._sample = self._sampled()
        return self.array

    def _sampled(self) -> float:
        assert self.array is not None
        return float(self.array[:: 1 + self.array.size // _SAMPLED_ELEMENTS].sum())

    @property
    def is_edited(self) -> bool:
        """An array that the user has changed in place is a model Hamiltonian."""
        return self.array is not None and self._sampled() != self._sample

    def __reduce__(self) -> tuple[Any, ...]:
        return Incore, ()


def _computed(mf: Any) -> np.ndarray:
    if prepared := mf._rcgc.on_cpu(mf.mol, mf.direct_scf_tol):
        return packed_integrals(prepared, mf.mol)
    return mf.mol.intor("int2e", aosym="s8")


def _is_scf_code(depth: int) -> bool:
    return str(sys._getframe(depth + 1).f_globals.get("__name__")).startswith(_SCF_MODULES)


def incore_of(mf: Any) -> Incore:
    """A second-order solver leaves J, K and `reset` to the object that it wraps."""
    found: Incore = vars(vars(mf).get("_scf", mf)).setdefault("_rcgc_incore", Incore())
    return found


def given_eri(mf: Any) -> Any:
    """What someone other than rcgc has put there. It wins over our kernels."""
    if vars(mf).get("_eri") is None and incore_of(mf).is_edited:
        vars(mf)["_eri"] = incore_of(mf).array
    return vars(mf).get("_eri")


def read_eri(mf: Any) -> Any:
    given = given_eri(mf)
    return given if given is not None or _is_scf_code(1) else incore_of(mf).read(mf)


def write_eri(mf: Any, value: Any) -> None:
    vars(mf)["_eri"] = value
    if not _is_scf_code(1):
        forget_eri(mf)


def forget_eri(mf: Any) -> None:
    vars(vars(mf).get("_scf", mf))["_rcgc_incore"] = Incore()


def warn_if_left_over(mf: Any) -> None:
    """A model Hamiltonian is told from the molecule's own integrals by a sample of them."""
    eri, mol = given_eri(mf), mf.mol
    pairs = mol.nao * (mol.nao + 1) // 2
    if vars(mf).get("_rcgc_checked") == id(eri):
        return
    mf._rcgc_checked = id(eri)
    if not isinstance(eri, np.ndarray) or eri.shape != (pairs * (pairs + 1) // 2,):
        return
    starts = mol.ao_loc_nr()
    for shells in lib.cartesian_prod([np.unique([0, mol.nbas // 2, mol.nbas - 1])] * 4).tolist():
        i, j, k, l = (int(starts[shell]) for shell in shells)
        own = mol.intor_by_shell("int2e_cart" if mol.cart else "int2e_sph", shells).flat[0]
        if abs(eri[_packed(_packed(i, j), _packed(k, l))] - own) > 1e-10:
            return
    warnings.warn(
        "rcgc is not used: an earlier in-core run left its integrals in mf._eri, and PySCF takes "
        "J and K from those. Call mf.reset() first, or accelerate before the first run",
        stacklevel=4,
    )


def _packed(one: int, other: int) -> int:
    return max(one, other) * (max(one, other) + 1) // 2 + min(one, other)
