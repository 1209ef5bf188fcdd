"""PySCF's numerical integration, on our grid engine. Functionals stay with its `eval_xc_eff`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.dft import numint

from rcgc.adapters import hooks, payoff
from rcgc.adapters.mixins import arguments_of, beneath
from rcgc.adapters.steps import GRID, Step
from rcgc.adapters.stock import first_change
from rcgc.adapters.surrogate_cycles import in_use
from rcgc.backends.cpu.threads import parallel_map
from rcgc.backends.cpu.toolchain import has_compiler
from rcgc.engine.cache import PairCache, content_of
from rcgc.grid.engine import GridEngine

_COMPONENTS = {"LDA": 1, "GGA": 4, "MGGA": 5}
_WITH_LAPLACIAN = ("CC06", "CS", "BR89", "MK00")
_FIRST_ARGUMENTS = ("mol", "grids", "xc_code")
# PySCF's default for `ni.cutoff`. Looser ones change its numbers.
_LOOSEST_CUTOFF = 1.01e-13
_POINTS_FOR_A_FUNCTIONAL = 1 << 13
_FIELD_BYTES = 1 << 26


class GridCache:
    """The latest grid's engine. Grids and molecules change in place, so they are compared."""

    def __init__(self, pairs: PairCache) -> None:
        self._pairs = pairs
        self._latest: tuple[tuple[Any, ...], GridEngine] | None = None

    @property
    def pairs(self) -> PairCache:
        return self._pairs

    def engine(self, mol: Any, grids: Any) -> GridEngine:
        if grids.coords is None:
            grids.build(with_non0tab=True)
        settings, key = self._pairs.settings, (content_of(mol), grids.coords, grids.weights)
        is_same = self._latest is not None and all(map(np.array_equal, key, self._latest[0]))
        if not all(settings.ranks.gather(is_same)):
            key = key[0], np.array(key[1]), np.array(key[2])
            self._latest = key, GridEngine(mol, key[1], key[2], self._pairs)
        assert self._latest is not None
        return self._latest[1]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_latest": None}


def obstacle_on_grid(
    step: Step, hooked: Any, ni: Any, mol: Any, grids: Any, xc: Any, **objects: Any
) -> str | None:
    if not isinstance(ni, RcgcNumInt) or "_rcgc_grids" not in vars(ni):
        return "mf._numint is not the integrator that rcgc.accelerate gave it"
    pairs = ni._rcgc_grids.pairs
    if reason := first_change(step, hooked, ni=ni, mol=mol, functional=ni.libxc, **objects):
        return str(reason)
    if not isinstance(xc, str):
        return "the functional is not given by name"
    if (kind := ni._xc_type(xc)) not in _COMPONENTS:
        return f"a functional of the kind {kind} has no term on the grid"
    is_named = any(name in xc.upper() for name in _WITH_LAPLACIAN)
    if kind == "MGGA" and (numint.MGGA_DENSITY_LAPL or is_named):
        return "the functional needs the Laplacian"
    if max(ni.cutoff, getattr(grids, "cutoff", 0)) > _LOOSEST_CUTOFF:
        return "a cutoff of the grid has been loosened"
    order = (kind != "LDA") + (step is not GRID)
    if reason := payoff.of_grid(pairs, step.name, mol, grids, order) or pairs.obstacle(mol):
        return str(reason)
    if not all(pairs.settings.ranks.gather(has_compiler())):
        return "a kernel library has no AO kernels, and there is no compiler"
    return None


def obstacle(mf: Any) -> str | None:
    ni = mf._numint
    hooked = (beneath(ni, entry.removeprefix("ni.")) for entry in GRID.hooks)
    reasons = (obstacle_on_grid(GRID, each, ni, mf.mol, mf.grids, mf.xc) for each in hooked)
    return next(filter(None, reasons), None)


def integrator_for(ni: Any, mol: Any, grids: Any, xc: str) -> Integrator:
    return Integrator(ni, ni._rcgc_grids.engine(mol, grids), xc, ni._xc_type(xc))


def _call_if_ours(ni: Any, plain: Any, /, *given: Any, **named: Any) -> Any:
    """The call's arguments by name, or None if PySCF must do the work."""
    if "_rcgc_grids" not in vars(ni):
        return None
    where = dict(zip(_FIRST_ARGUMENTS, given, strict=False)) | named
    reason = obstacle_on_grid(GRID, plain, ni, *map(where.get, _FIRST_ARGUMENTS))
    if not ni._rcgc_grids.pairs.planner.takes(GRID.name, reason):
        return None
    return arguments_of(plain, *given, **named)


def _are_real_matrices(dms: Any, mol: Any) -> bool:
    dms = np.asarray(dms)
    return dms.dtype == float and dms.shape[-2:] == (mol.nao,) * 2 and dms.size > 0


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

        def evaluate(points: slice) -> None:
            with lib.with_omp_threads(1):
                per_electron, potential = self._functional(field[..., points], 1)[:2]
            energy[points] *= per_electron
            field[..., points] = np.reshape(potential, (*field.shape[:2], -1))

        # One call on this thread fills PySCF's caches. The others run on ours, since OpenMP's would
        # go on spinning on the cores that the matrices need next.
        if len(weights):
            with lib.with_omp_threads(1):
                self._functional(field[..., :1], 1)
        parallel_map(evaluate, self._engine.slices(_POINTS_FOR_A_FUNCTIONAL), self._engine.threads)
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


def _energies(spins: int, ni: Any, plain: Callable[..., Any], *given: Any, **named: Any) -> Any:
    call = _call_if_ours(ni, plain, *given, **named)
    if not call or not _are_real_matrices(call.dms, call.mol):
        return plain(*given, **named)
    dms, has_sets = _by_spin(call.dms, spins)
    ours = partial(integrator_for, ni, call.mol, call.grids, call.xc_code)
    potentials = in_use.get()
    if potentials and potentials.grid and call.grids is potentials.mf.grids:
        electrons, energies, matrices = potentials.grid.energies(
            dms, ours, potentials.is_grid_exact
        )
    else:
        electrons, energies, matrices = ours().energies(dms)
    if not has_sets or dms.shape[:2] == (1, 1):
        electrons, energies, matrices = electrons[:, 0], energies[0], matrices[:, 0]
    return (electrons, energies, matrices) if spins == 2 else (electrons[0], energies, matrices[0])


def _response(spins: int, ni: Any, plain: Callable[..., Any], *given: Any, **named: Any) -> Any:
    call = _call_if_ours(ni, plain, *given, **named)
    if not call or not _are_real_matrices(call.dms, call.mol):
        return plain(*given, **named)
    where = call.mol, call.grids, call.xc_code
    fxc = ni.cache_xc_kernel1(*where, call.dm0, spins - 1)[2] if call.fxc is None else call.fxc
    dms, has_sets = _by_spin(call.dms, spins)
    matrices = integrator_for(ni, *where).response(dms, fxc)
    matrices = matrices if has_sets else matrices[:, 0]
    return matrices if spins == 2 else matrices[0]


restricted_energies, unrestricted_energies = partial(_energies, 1), partial(_energies, 2)
restricted_response, unrestricted_response = partial(_response, 1), partial(_response, 2)


def kernel(ni: Any, plain: Callable[..., Any], *given: Any, **named: Any) -> Any:
    if not (call := _call_if_ours(ni, plain, *given, **named)):
        return plain(*given, **named)
    if hasattr(call, "dm"):
        dm = np.asarray(call.dm)
    elif len({np.shape(each) for each in call.mo_coeff}) == 1:
        orbitals = np.asarray(call.mo_coeff)
        dm = (orbitals * np.asarray(call.mo_occ)[..., None, :]) @ orbitals.swapaxes(-1, -2)
    else:
        return plain(*given, **named)
    if not _are_real_matrices(dm, call.mol) or dm.shape[:-2] not in ((), (2,) * call.spin):
        return plain(*given, **named)
    if (grids := call.grids).coords is None:
        grids.build(with_non0tab=True)
    # These values go to the caller, so a small weight is no reason to leave an AO out.
    weights = np.maximum(np.abs(grids.weights), 1)
    engine = GridEngine(call.mol, grids.coords, weights, ni._rcgc_grids.pairs, keeps_values=False)
    ours = Integrator(ni, engine, call.xc_code, ni._xc_type(call.xc_code))
    return ours.kernel(dm.reshape(-1, *dm.shape[-2:]), call.spin)


@hooks.methods_of("ni")
class _OurIntegration:
    pass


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
