"""Making a PySCF mean-field object use our J and K."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

import numpy as np
from pyscf import lib, scf

from rcgc.dialects.errors import InputError
from rcgc.engine.options import Settings, checked_tolerance
from rcgc.engine.prepared import Matrices, PairCache

_REPLACEABLE = (scf.hf.SCF, scf.hf.RHF, scf.uhf.UHF, scf.ghf.GHF)


def accelerate(
    mf: Any,
    backend: str = "auto",
    threads: int | None = None,
    tol: float | None = None,
    pipeline: str = "default",
    comm: Any = None,
) -> Any:
    """A copy of `mf` whose Coulomb and exchange matrices come from rcgc.

    The keywords are `JKEngine`'s. `tol` sets the copy's `direct_scf_tol`, which is what screens.
    `undo_rcgc()` on the result gives a plain PySCF object again.
    """
    if not isinstance(mf, scf.hf.SCF):
        raise InputError(f"accelerate needs a PySCF mean-field object, not {type(mf).__name__}")
    settings = Settings(backend, threads, pipeline, comm)
    result = _with_pairs(mf, PairCache(settings))
    # Opened now, so that a missing compiler or a misspelt pass is reported by this call.
    settings.ranks.together(lambda: settings.backend_for(mf.mol))
    if tol is not None:
        result.direct_scf_tol = checked_tolerance(tol)
    if isinstance(getattr(result, "_scf", None), scf.hf.SCF):
        result._scf.direct_scf_tol = result.direct_scf_tol
    return result


def _with_pairs(mf: Any, pairs: PairCache) -> Any:
    result = lib.view(mf, type(mf) if isinstance(mf, _Rcgc) else _with_mixin(type(mf)))
    result._rcgc = pairs
    # A run fills these in place, and must not write into the original's.
    result.scf_summary, result._opt = dict(mf.scf_summary), {None: None}
    # A second-order solver builds its Fock matrices through the object that it wraps.
    if isinstance(getattr(mf, "_scf", None), scf.hf.SCF):
        result._scf = _with_pairs(mf._scf, pairs)
    return result


def _is_composed(cls: type) -> bool:
    """Whether PySCF made this class at run time from a mixin and another class."""
    return lib.misc._registered_classes.get((cls.__name__, cls.__bases__)) is cls


def _with_mixin(cls: type) -> type:
    """Our mixin goes beneath all others, so that density fitting and the like still come first."""
    if _is_composed(cls):
        inner = next(base for base in cls.__bases__ if issubclass(base, scf.hf.SCF))
        return lib.make_class(tuple(_with_mixin(b) if b is inner else b for b in cls.__bases__))
    stock = next(
        base
        for base in cls.__mro__
        if base.__module__.startswith("pyscf.") and issubclass(base, scf.hf.SCF)
    )
    if stock is not cls:
        # A user's subclass stays on top, and reaches us through super().
        return lib.make_class((cls, _with_mixin(stock)), f"Rcgc{cls.__name__}")
    if next(base for base in cls.__mro__ if "get_jk" in vars(base)) not in _REPLACEABLE:
        raise InputError(
            f"{cls.__module__}.{cls.__name__} has its own kind of J and K; "
            "rcgc covers molecular RHF, ROHF, UHF, GHF and their Kohn-Sham forms"
        )
    return lib.make_class((_Rcgc, cls))


def _without_mixin(cls: type) -> type:
    if not issubclass(cls, _Rcgc):
        return cls
    bases = [_without_mixin(base) for base in cls.__bases__ if base is not _Rcgc]
    if len(bases) == 1 or issubclass(bases[0], bases[-1]):
        return bases[0]
    return lib.make_class(tuple(bases))


def _recipe(cls: type) -> Any:
    return (cls.__name__, [_recipe(base) for base in cls.__bases__]) if _is_composed(cls) else cls


def _from_recipe(recipe: Any) -> type:
    if isinstance(recipe, type):
        return recipe
    return lib.make_class(tuple(map(_from_recipe, recipe[1])), recipe[0])


def _new_instance(recipe: Any) -> Any:
    return object.__new__(_from_recipe(recipe))


def _is_converged(state: dict[str, Any]) -> bool:
    """PySCF's own test. After the last iteration it takes one more step, and is more lenient."""
    small = (
        abs(state["e_tot"] - state["last_hf_e"]) < state["conv_tol"],
        state["norm_gorb"] < state["conv_tol_grad"],
    )
    return bool(any(small) if state["scf_conv"] else all(small))


class _Rcgc:
    """Overrides `get_jk` alone: `get_veff` keeps PySCF's incremental builds and energy tags."""

    __name_mixin__ = "Rcgc"
    _keys: ClassVar[set[str]] = set()
    _rcgc: PairCache

    def get_jk(
        self: Any,
        mol: Any = None,
        dm: Any = None,
        hermi: int = 1,
        with_j: bool = True,
        with_k: bool = True,
        omega: float | None = None,
    ) -> Matrices:
        if self._eri is not None and not omega:
            return super().get_jk(mol, dm, hermi, with_j, with_k, omega)  # type: ignore[misc]
        mol = self.mol if mol is None else mol
        dm = self.make_rdm1() if dm is None else dm
        start = lib.logger.process_clock(), lib.logger.perf_counter()
        build = partial(self._rcgc.get_jk, self.direct_scf_tol)
        if isinstance(self, scf.ghf.GHF):
            if (shape := np.shape(dm))[-2:] != (2 * mol.nao,) * 2:
                raise InputError(f"dm has shape {shape}, but GHF needs {(2 * mol.nao,) * 2}")
            matrices = scf.ghf.get_jk(mol, dm, hermi, with_j, with_k, build, omega)
        else:
            matrices = build(mol, dm, hermi, with_j, with_k, omega)
        lib.logger.timer(self, "vj and vk by rcgc", *start)
        return matrices

    def nuc_grad_method(self) -> Any:
        from rcgc.adapters.gradients import with_our_forces

        return with_our_forces(super().nuc_grad_method())  # type: ignore[misc]

    def Gradients(self) -> Any:
        return _Rcgc.nuc_grad_method(self)

    def scf(self: Any, *arguments: Any, **options: Any) -> Any:
        """Under MPI, rank 0 decides when the iterations end, and its orbitals are everyone's."""
        plain: Any = super()
        ranks = self._rcgc.settings.ranks
        if ranks.size == 1:
            return plain.scf(*arguments, **options)
        verdict = self.check_convergence or _is_converged
        if ranks.rank:
            self.chkfile = None
        with lib.temporary_env(
            self, check_convergence=lambda state: ranks.from_root(verdict(state))
        ):
            plain.scf(*arguments, **options)
        for name in ("e_tot", "mo_energy", "mo_coeff", "mo_occ"):
            setattr(self, name, ranks.from_root(getattr(self, name)))
        return self.e_tot

    def undo_rcgc(self) -> Any:
        """A copy that uses PySCF's own integrals again."""
        plain = lib.view(self, _without_mixin(type(self)))
        del plain._rcgc
        if isinstance(getattr(plain, "_scf", None), _Rcgc):
            plain._scf = plain._scf.undo_rcgc()
        return plain

    def _transfer_attrs_(self, other: Any) -> Any:
        """`to_ks` and `to_hf` build a new object, which would otherwise lose the mixin."""
        return _with_pairs(super()._transfer_attrs_(other), self._rcgc)  # type: ignore[misc]

    def __reduce__(self) -> tuple[Any, ...]:
        return _new_instance, (_recipe(type(self)),), self.__getstate__()
