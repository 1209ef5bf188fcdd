"""PySCF's numerical integration, on our grid engine. Functionals stay with its `eval_xc_eff`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.dft import numint

from rcgc.adapters.mixins import arguments_of, override
from rcgc.backends.cpu.toolchain import find_toolchain
from rcgc.dialects.errors import BackendError
from rcgc.engine.cache import PairCache, content_of
from rcgc.grid.engine import GridEngine

_COMPONENTS = {"LDA": 1, "GGA": 4, "MGGA": 5}
_WITH_LAPLACIAN = ("CC06", "CS", "BR89", "MK00")
# Whoever replaces one of these expects PySCF's loops to call it.
_STEPS = {"block_loop", "eval_ao", "eval_rho", "eval_rho1", "eval_rho2", "_gen_rho_evaluator"}
_POINTS_FOR_A_FUNCTIONAL = 1 << 14
_FIELD_BYTES = 1 << 26


def _has_compiler() -> bool:
    try:
        return bool(find_toolchain())
    except BackendError:
        return False


class GridCache:
    """The latest grid's engine. Grids and molecules change in place, so they are compared."""

    def __init__(self, pairs: PairCache) -> None:
        self._pairs = pairs
        self._latest: tuple[tuple[Any, ...], GridEngine | None] | None = None

    def engine(self, mol: Any, grids: Any) -> GridEngine | None:
        if not self._pairs.covers(mol):
            return None
        if grids.coords is None:
            grids.build(with_non0tab=True)
        settings, key = self._pairs.settings, (content_of(mol), grids.coords, grids.weights)
        is_same = self._latest is not None and all(map(np.array_equal, key, self._latest[0]))
        if not all(settings.ranks.gather(is_same)):
            key = key[0], np.array(key[1]), np.array(key[2])
            # A kernel library may stand in for the compiler, and it has no AO kernels.
            can_compile = all(settings.ranks.gather(_has_compiler()))
            self._latest = (
                key,
                GridEngine(mol, key[1], key[2], self._pairs) if can_compile else None,
            )
        assert self._latest is not None
        return self._latest[1]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_latest": None}


def integrator_for(ni: Any, mol: Any, grids: Any, xc: str, dms: Any) -> Integrator | None:
    """None if PySCF must do the work."""
    if (
        not issubclass(type(ni), RcgcNumInt)
        or _STEPS & vars(ni).keys()
        or "_rcgc_grids" not in vars(ni)
    ):
        return None
    kind, dms = ni._xc_type(xc), np.asarray(dms)
    if kind not in _COMPONENTS or dms.dtype != float or dms.shape[-2:] != (mol.nao,) * 2:
        return None
    needs_laplacian = numint.MGGA_DENSITY_LAPL or any(
        name in xc.upper() for name in _WITH_LAPLACIAN
    )
    if (kind == "MGGA" and needs_laplacian) or not dms.size:
        return None
    engine = vars(ni)["_rcgc_grids"].engine(mol, grids)
    return Integrator(ni, engine, xc, kind) if engine else None


class Integrator:
    """Densities are [spin, set, AO, AO], with one spin for a total density."""

    def __init__(self, ni: Any, engine: GridEngine, xc: str, kind: str) -> None:
        self._ni, self._engine, self._xc, self._kind = ni, engine, xc, kind
        self._components = _COMPONENTS[kind]

    def _as_pyscf(self, rho: np.ndarray) -> np.ndarray:
        rho = rho[:, 0] if self._components == 1 else rho
        return rho if len(rho) == 2 else rho[0]

    def _functional(self, rho: np.ndarray, order: int) -> Any:
        return self._ni.eval_xc_eff(self._xc, self._as_pyscf(rho), deriv=order, xctype=self._kind)

    def _potentials(self, spins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each spin's electrons and then the energy, in one array; and the potentials."""
        field, weights = self._engine.densities(spins, self._components), self._engine.weights
        electrons = field[:, 0] * weights
        energy = electrons.sum(axis=0)
        for start, end in lib.prange(0, len(weights), _POINTS_FOR_A_FUNCTIONAL):
            per_electron, potential = self._functional(field[..., start:end], 1)[:2]
            energy[start:end] *= per_electron
            field[..., start:end] = np.reshape(potential, (*field.shape[:2], -1))
        return self._engine.summed(np.append(electrons.sum(axis=1), energy.sum())), field

    def energies(self, dms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        totals, matrices = np.empty((len(dms) + 1, dms.shape[1])), np.empty(dms.shape)
        for n in range(dms.shape[1]):
            totals[:, n], potentials = self._potentials(dms[:, n])
            matrices[:, n] = self._engine.matrices(potentials)
        return totals[:-1], totals[-1], matrices

    def forces(self, spins: np.ndarray) -> np.ndarray:
        return self._engine.forces(spins, self._potentials(spins)[1])

    def kernel(self, spins: np.ndarray, spin: int) -> tuple[Any, np.ndarray, np.ndarray]:
        """The density, and the functional's first and second derivatives, on the whole grid."""
        rho = self._engine.on_whole_grid(self._engine.densities(spins, self._components))
        rho = np.repeat(rho / 2, 2, axis=0) if spin and len(rho) == 1 else rho
        first, second = self._functional(rho, 2)[1:3]
        return self._as_pyscf(rho), first, second

    def response(self, dms: np.ndarray, fxc: np.ndarray) -> np.ndarray:
        engine, (spins, sets, aos, _) = self._engine, dms.shape
        width = spins * self._components
        kernel = np.reshape(fxc, (width, width, -1)).take(engine.order, axis=2)
        matrices = np.empty(dms.shape)
        for start, end in lib.prange(0, sets, max(1, _FIELD_BYTES // (8 * width * engine.size))):
            by_set = dms[:, start:end].swapaxes(0, 1).reshape(-1, aos, aos)
            field = engine.densities(by_set, self._components)
            for own in field.reshape(end - start, width, len(engine.order)):
                own[:] = np.einsum("xg,xyg->yg", own, kernel)
            matrices[:, start:end] = (
                engine.matrices(field).reshape(-1, spins, aos, aos).swapaxes(0, 1)
            )
        return matrices


def _by_spin(dms: Any, spins: int) -> tuple[np.ndarray, bool]:
    """As [spin, set, AO, AO], and whether there was an index for the sets."""
    dms = np.asarray(numint._format_uks_dm(dms) if spins == 2 else [dms])
    return dms.reshape(spins, -1, *dms.shape[-2:]), dms.ndim > 3


def _energies(spins: int) -> Any:
    def body(ni: Any, plain: Callable[..., Any], *given: Any, **named: Any) -> Any:
        call = arguments_of(plain, *given, **named)
        if not (ours := integrator_for(ni, call.mol, call.grids, call.xc_code, call.dms)):
            return plain(*given, **named)
        dms, has_sets = _by_spin(call.dms, spins)
        electrons, energies, matrices = ours.energies(dms)
        if not has_sets or dms.shape[:2] == (1, 1):
            electrons, energies, matrices = electrons[:, 0], energies[0], matrices[:, 0]
        return (
            (electrons, energies, matrices) if spins == 2 else (electrons[0], energies, matrices[0])
        )

    return override(body)


def _response(spins: int) -> Any:
    def body(ni: Any, plain: Callable[..., Any], *given: Any, **named: Any) -> Any:
        call = arguments_of(plain, *given, **named)
        where = call.mol, call.grids, call.xc_code
        if not (ours := integrator_for(ni, *where, call.dms)):
            return plain(*given, **named)
        fxc = ni.cache_xc_kernel1(*where, call.dm0, spins - 1)[2] if call.fxc is None else call.fxc
        dms, has_sets = _by_spin(call.dms, spins)
        matrices = ours.response(dms, fxc)
        matrices = matrices if has_sets else matrices[:, 0]
        return matrices if spins == 2 else matrices[0]

    return override(body)


def _kernel(ni: Any, plain: Callable[..., Any], *given: Any, **named: Any) -> Any:
    call = arguments_of(plain, *given, **named)
    if hasattr(call, "dm"):
        dm = np.asarray(call.dm)
    elif len({np.shape(each) for each in call.mo_coeff}) == 1:
        orbitals = np.asarray(call.mo_coeff)
        dm = (orbitals * np.asarray(call.mo_occ)[..., None, :]) @ orbitals.swapaxes(-1, -2)
    else:
        return plain(*given, **named)
    ours = integrator_for(ni, call.mol, call.grids, call.xc_code, dm)
    if not ours or dm.shape[:-2] not in ((), (2,) * call.spin):
        return plain(*given, **named)
    return ours.kernel(dm.reshape(-1, *dm.shape[-2:]), call.spin)


class _OurIntegration:
    nr_rks, nr_uks = _energies(1), _energies(2)
    nr_rks_fxc, nr_uks_fxc = _response(1), _response(2)
    cache_xc_kernel, cache_xc_kernel1 = override(_kernel), override(_kernel)


class RcgcNumInt(_OurIntegration, numint.NumInt):
    pass


def with_our_grid(ni: Any, pairs: PairCache) -> Any:
    """A copy of PySCF's own integrator. Any other is left as it is."""
    if type(ni) not in (numint.NumInt, RcgcNumInt):
        return ni
    ours = lib.view(ni, RcgcNumInt)
    ours._rcgc_grids = GridCache(pairs)
    return ours


def without_our_grid(ni: Any) -> Any:
    if type(ni) is not RcgcNumInt:
        return ni
    plain = lib.view(ni, numint.NumInt)
    vars(plain).pop("_rcgc_grids", None)
    return plain
