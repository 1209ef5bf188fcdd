"""PySCF's numerical integration, on our grid engine. Functionals stay with its `eval_xc_eff`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from rcgc.adapters.grids import COMPONENTS, is_kohn_sham, usual_size
from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.stock import first_change
from rcgc.adapters.intercept.table import MeanField, Molecule, Step, each
from rcgc.adapters.intercept.wrappers import beneath
from rcgc.adapters.scf.context import current_run
from rcgc.backends.cpu.toolchain import has_compiler
from rcgc.dialects.eri.shells import Shell
from rcgc.engine.planner import Obstacle
from rcgc.engine.planning.plan import Offer
from rcgc.engine.planning.rates import Rates
from rcgc.engine.planning.sizes import sizes_of

if TYPE_CHECKING:
    from rcgc.adapters.integrator import Integrator

T = TypeVar("T")
NOT_OUR_INTEGRATOR = "mf._numint is not the integrator that rcgc.accelerate gave it"
_WITH_LAPLACIAN = ("CC06", "CS", "BR89", "MK00")
# PySCF's default for `ni.cutoff`. Looser ones change its numbers.
_LOOSEST_CUTOFF = 1.01e-13


def offer(mol: Molecule, grids: Any, order: int, by_nuclei: int, rates: Rates) -> Offer:
    """`order` is the highest derivative of the AOs, and `by_nuclei` that of the energy."""
    points, aos, momenta = usual_size(grids), int(mol.nao), sizes_of(mol).momenta
    pyscfs = points * rates.pyscf_on_grid(aos)
    passes = (1, rates.pyscf_grid_forces, rates.pyscf_grid_hessian * mol.natm)[by_nuclei]
    now = passes * (1 - rates.our_grid_share) * pyscfs - rates.call

    def missing_kernels(is_cache_empty: bool) -> int:
        if is_cache_empty:
            return 3 + 4 * len(momenta)
        from rcgc.backends.cpu.grid import GridDriver

        return GridDriver((Shell(l, not mol.cart) for l in momenta), True).count_unbuilt({order, 1})

    saving = now * (1 if by_nuclei else rates.cycles) - points * rates.point_set_up
    flag = "--hessians" if by_nuclei == 2 else "--gradients"
    return Offer(saving, now, grid_kernels=missing_kernels, fill_flag=flag)


def obstacle_on_grid(
    step: Step,
    hooked: Any,
    ni: Any,
    mol: Molecule,
    grids: Any,
    xc: Any,
    by_nuclei: int = 0,
    **roles: Any,
) -> Obstacle:
    from pyscf.dft import numint

    if "_rcgc_grids" not in getattr(ni, "__dict__", ()):
        return NOT_OUR_INTEGRATOR
    if change := first_change(step, hooked, ni=ni, mol=mol, functional=ni.libxc, **roles):
        return change
    if not isinstance(xc, str):
        return "the functional is not given by name"
    if (kind := ni._xc_type(xc)) not in COMPONENTS:
        return f"a functional of the kind {kind} has no term on the grid"
    is_named = any(name in xc.upper() for name in _WITH_LAPLACIAN)
    if kind == "MGGA" and (numint.MGGA_DENSITY_LAPL or is_named):
        return "the functional needs the Laplacian"
    order = (kind != "LDA") + by_nuclei
    return engine_obstacle(step, ni, mol, grids, partial(offer, mol, grids, order, by_nuclei))


def engine_obstacle(
    step: Step, ni: Any, mol: Molecule, grids: Any, offer_at: Callable[[Rates], Offer]
) -> Obstacle:
    pairs = ni._rcgc_grids.pairs
    if max(ni.cutoff, getattr(grids, "cutoff", 0)) > _LOOSEST_CUTOFF:
        return "a cutoff of the grid has been loosened"
    if reason := pairs.planner.aside(step.name, mol, offer_at) or pairs.obstacle(mol):
        return reason
    if not all(pairs.settings.ranks.gather(has_compiler())):
        return "the kernels for AO values are in no library, and there is no compiler"
    return None


def obstacle(mf: MeanField) -> Obstacle:
    ni = mf._numint
    hooked = (beneath(ni, entry.removeprefix("ni.")) for entry in GRID.hooks)
    reasons = (obstacle_on_grid(GRID, one, ni, mf.mol, mf.grids, mf.xc) for one in hooked)
    return next(filter(None, reasons), None)


def _integrated(call: Call, ni: Any, ours: Callable[[Callable[..., Integrator]], T]) -> T:
    """`ours` gets a function that gives the integrator for the call's grid and functional."""
    if "_rcgc_grids" not in vars(ni):
        return call()
    from rcgc.adapters.integrator import integrator_for

    where: list[Any] = [call.arguments.get(name) for name in ("mol", "grids", "xc_code")]
    reason = obstacle_on_grid(GRID, call.function, ni, *where)
    integrator = partial(integrator_for, ni, *where)
    return ni._rcgc_grids.pairs.planner.run(GRID.name, reason, partial(ours, integrator), call)


def are_real_matrices(dms: Any, mol: Molecule) -> bool:
    dms = np.asarray(dms)
    return dms.dtype == float and dms.shape[-2:] == (mol.nao,) * 2 and dms.size > 0


def _by_spin(dms: Any, spins: int) -> tuple[np.ndarray, bool]:
    """As [spin, set, AO, AO], and whether there was an index for the sets."""
    from pyscf.dft import numint

    dms = np.asarray(numint._format_uks_dm(dms) if spins == 2 else [dms])
    return dms.reshape(spins, -1, *dms.shape[-2:]), dms.ndim > 3


def energies(spins: int, call: Call, ni: Any, mol: Molecule, grids: Any, dms: Any) -> Any:
    def ours(integrator: Callable[..., Integrator]) -> Any:
        if not are_real_matrices(dms, mol):
            return call()
        stack, has_sets = _by_spin(dms, spins)
        run = current_run()
        if run and run.potentials and run.potentials.grids and grids is run.mf.grids:
            terms: Any = run.potentials.grids.local.energies(
                stack, integrator, run.potentials.is_grid_exact
            )
        else:
            terms = integrator().energies(stack)
        electrons, energy, matrices = terms
        if not has_sets or stack.shape[:2] == (1, 1):
            electrons, energy, matrices = electrons[:, 0], energy[0], matrices[:, 0]
        return (electrons, energy, matrices) if spins == 2 else (electrons[0], energy, matrices[0])

    return _integrated(call, ni, ours)


def response(
    spins: int,
    call: Call,
    ni: Any,
    mol: Molecule,
    grids: Any,
    xc_code: str,
    dm0: Any,
    dms: Any,
    fxc: np.ndarray | None,
) -> Any:
    def ours(integrator: Callable[..., Integrator]) -> Any:
        if not are_real_matrices(dms, mol):
            return call()
        own = ni.cache_xc_kernel1(mol, grids, xc_code, dm0, spins - 1)[2] if fxc is None else fxc
        stack, has_sets = _by_spin(dms, spins)
        matrices = integrator().response(stack, own)
        matrices = matrices if has_sets else matrices[:, 0]
        return matrices if spins == 2 else matrices[0]

    return _integrated(call, ni, ours)


def kernel_of_density(
    call: Call, ni: Any, mol: Molecule, grids: Any, xc_code: str, dm: Any, spin: int
) -> Any:
    def ours(_: object) -> Any:
        from rcgc.adapters.integrator import unscreened_integrator

        if not are_real_matrices(dm, mol) or np.shape(dm)[:-2] not in ((), (2,) * spin):
            return call()
        spins = np.reshape(dm, (-1, mol.nao, mol.nao))
        return unscreened_integrator(ni, mol, grids, xc_code).kernel(spins, spin)

    return _integrated(call, ni, ours)


def kernel_of_orbitals(
    call: Call,
    ni: Any,
    mol: Molecule,
    grids: Any,
    xc_code: str,
    mo_coeff: Any,
    mo_occ: Any,
    spin: int,
) -> Any:
    dm = None
    if mo_coeff is not None and len({np.shape(own) for own in mo_coeff}) == 1:
        orbitals = np.asarray(mo_coeff)
        dm = (orbitals * np.asarray(mo_occ)[..., None, :]) @ orbitals.swapaxes(-1, -2)
    return kernel_of_density(call, ni, mol, grids, xc_code, dm, spin)


VALUES_BYPASSED = (
    *each("ni", "block_loop eval_ao eval_rho eval_rho1 eval_rho2 _gen_rho_evaluator"),
    *each("dft.numint", "eval_rho1 _dot_ao_ao _dot_ao_dm _scale_ao _contract_rho"),
    *each("dft.numint", "_dot_ao_ao_sparse _dot_ao_dm_sparse _scale_ao_sparse"),
    *each("dft.numint", "_contract_rho_sparse _tau_dot_sparse _dot_ao_ao_dense"),
    "mol.eval_gto",
)
BYPASSED = (
    *VALUES_BYPASSED,
    # We call these, but with the points in another order. A user's own may depend on it.
    *each("ni", "eval_xc_eff eval_xc1 eval_xc"),
    *each("functional", "eval_xc1 _eval_xc"),
)
GRID = Step(
    "grid",
    "the Kohn-Sham potential and its response",
    {
        "ni.nr_rks": partial(energies, 1),
        "ni.nr_uks": partial(energies, 2),
        "ni.nr_rks_fxc": partial(response, 1),
        "ni.nr_uks_fxc": partial(response, 2),
        "ni.cache_xc_kernel": kernel_of_orbitals,
        "ni.cache_xc_kernel1": kernel_of_density,
    },
    obstacle,
    BYPASSED,
    applies=is_kohn_sham,
)
