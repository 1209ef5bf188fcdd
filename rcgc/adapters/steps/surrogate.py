"""A whole SCF run: on a surrogate where that is safe and pays, and else by PySCF's own loop."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from pyscf import lib
from pyscf.scf import ghf, hf

from rcgc.adapters import eri
from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.facades import with_globals
from rcgc.adapters.intercept.stock import first_change, function_of, is_pyscfs
from rcgc.adapters.intercept.table import MeanField, Step, each
from rcgc.adapters.intercept.wrappers import beneath
from rcgc.adapters.scf.context import Run, running
from rcgc.adapters.scf.criteria import Criteria
from rcgc.adapters.scf.mpi import on_all_ranks
from rcgc.adapters.steps import grid, jk, non_local, solvent
from rcgc.backends.cpu.blas_threads import blas_threads, present_blas_threads
from rcgc.engine.planner import Obstacle, Outcome
from rcgc.engine.surrogates.anchored import Misled

if TYPE_CHECKING:
    from rcgc.engine.planning.scf_costs import Scf

_FEWEST_CYCLES = 20
_AOS_FOR_A_THREADED_BLAS = 800
# On 16 cores, a cycle's dense algebra was quickest with four threads, from 960 to 1,700 AOs.
_FEW_BLAS_THREADS, _AOS_FOR_A_BLAS_THREAD = 4, 400
# Below this size no surrogate pays, and even asking the plan would show.
_FEWEST_AOS, _FEWEST_AOS_WITH_A_GRID = 60, 30
# Density fitting is called slower only if the estimates differ by more than they may be off.
_CLEARLY_SLOWER = 1.3


class Watcher(NamedTuple):
    """A callback that only reports, so the cycles that it sees need not be exact."""

    report: Callable[[dict[str, Any]], None]

    def __call__(self, state: dict[str, Any]) -> None:
        self.report(state)


def _dependence_on_iterates(mf: MeanField) -> str | None:
    if mf.callback is not None and not isinstance(mf.callback, Watcher):
        return "a callback sees every iterate"
    # Smearing has a criterion of PySCF's own, which ours implies.
    if mf.check_convergence is not None and not is_pyscfs(function_of(mf, "check_convergence")):
        return "check_convergence sees every iterate"
    if mf.max_cycle < _FEWEST_CYCLES:
        return f"with max_cycle under {_FEWEST_CYCLES}, the last iterate may be the result"
    if not Criteria.of(mf).can_be_met:
        return "no cycle can meet the criteria, so the last iterate is the result"
    if Criteria.of(mf).are_rough:
        return "the criteria are so loose that an early iterate is the result"
    if isinstance(mf.diis, lib.diis.DIIS) or mf.diis_file:
        return "the DIIS history is the user's"
    return None


def _own_obstacle(mf: MeanField, hooked: Any) -> Obstacle:
    asked = mf._rcgc.settings.surrogate
    if asked == "none":
        return "surrogate='none' was asked for"
    if isinstance(mf, ghf.GHF):
        return "the orbitals have two components"
    fewest = _FEWEST_AOS_WITH_A_GRID if hasattr(mf, "grids") else _FEWEST_AOS
    is_small = asked == "auto" and mf.mol.nao < fewest
    return (
        jk.obstacle(mf)
        or first_change(SURROGATE, hooked, mf=mf)
        or _dependence_on_iterates(mf)
        or ("the molecule is too small for a surrogate to pay" if is_small else None)
    )


def _grid_obstacle(mf: MeanField) -> str | None:
    if not isinstance(mf, hf.KohnShamDFT) or mf._rcgc.settings.surrogate != "auto":
        return None
    if mf.do_nlc() and non_local.obstacle(mf):
        return "PySCF's non-local correlation makes every further cycle dear"
    if grid.obstacle(mf) and mf._numint._xc_type(mf.xc) != "HF":
        return "PySCF's grid makes every further cycle dear"
    return None


def _obstacle(mf: MeanField, hooked: Any) -> str | None:
    """Any rank's reason counts for all. The grid's is collective, so it comes after that."""
    reasons = mf._rcgc.settings.ranks.gather(_own_obstacle(mf, hooked))
    return next(map(str, filter(None, reasons)), None) or _grid_obstacle(mf)


def scf(call: Call, mf: MeanField, dm0: Any, kwargs: dict[str, Any] | None) -> Any:
    """Stored integrals stay afterwards only where PySCF would have kept its own."""
    pairs = mf._rcgc
    pairs.planner.outcome = None
    solvent.make_ready(mf)
    attempt = _Attempt(_obstacle(mf, call.function))
    try:
        with running(mf) as run, _without_idle_spinning(mf):
            solve: Callable[..., Any] = call
            if attempt.reason is None:
                names = call.function.__globals__
                kernel = partial(attempt.kernel, names["kernel"], run)
                solve = partial(call.by, with_globals(call.function, names | {"kernel": kernel}))
            result = on_all_ranks(mf, solve, dm0, kwargs or {})
    finally:
        if eri.incore_of(mf) is None:
            pairs.release_store()
        pairs.keep_store()
    builds = run.exact_builds, run.exact_checks
    pairs.planner.outcome = Outcome(attempt.surrogate, *builds, attempt.reason)
    pairs.planner.takes(SURROGATE.name, attempt.reason)
    return result


def _without_idle_spinning(mf: MeanField) -> AbstractContextManager[Any]:
    """After each product, the BLAS's threads spin for longer than a small build takes.

    NumPy, SciPy and PySCF each have threads of their own, so these also hold each other up while a
    GPU builds. Small matrices gain little from them anyway.
    """
    if jk.obstacle(mf) or mf._rcgc.settings.thread_count() == 1:
        return nullcontext()
    if mf.mol.nao < _AOS_FOR_A_THREADED_BLAS:
        return blas_threads(1)
    useful = max(_FEW_BLAS_THREADS, mf.mol.nao // _AOS_FOR_A_BLAS_THREAD)
    return blas_threads(useful) if useful < present_blas_threads() else nullcontext()


class _Attempt:
    """Which surrogate a run has converged on, or why it has had none."""

    def __init__(self, reason: str | None) -> None:
        self.surrogate, self.reason = "none", reason

    def kernel(
        self,
        pyscfs: Callable[..., Any],
        run: Run,
        mf: MeanField,
        conv_tol: float,
        conv_tol_grad: float | None,
        dm0: Any = None,
        callback: Callable[[dict[str, Any]], None] | None = None,
        conv_check: bool = True,
        dump_chk: bool = True,
        **for_guess: Any,
    ) -> Any:
        """Stands for `scf.hf.kernel`, which starts from the same guess if we give up."""
        # A small job should not pay for these imports.
        from rcgc.adapters.scf.choice import solve_on_surrogate
        from rcgc.adapters.scf.cycles import Options

        options = Options(callback, conv_check, dump_chk)
        if "init_dm" in for_guess:
            return pyscfs(mf, **for_guess)
        overlap = mf.get_ovlp(mf.mol)
        if dm0 is None:
            dm0 = mf.get_init_guess(mf.mol, mf.init_guess, s1e=overlap, **for_guess)
        try:
            self.surrogate, result = solve_on_surrogate(run, overlap, dm0, options)
        except Misled as error:
            self.reason = str(error)
        if self.reason is None:
            return result
        return pyscfs(mf, conv_tol, conv_tol_grad, dm0=dm0, **options._asdict())


def forecast(mf: MeanField, expected: Scf | None = None) -> tuple[str, str | None]:
    """The surrogate that a first run would take, and why none. It compiles and changes nothing."""
    from rcgc.adapters.scf.choice import expected_choice

    if reason := _obstacle(mf, beneath(mf, "scf")):
        return "none", reason
    return expected_choice(mf, expected)


def _explained(mf: MeanField) -> str | None:
    if (outcome := mf._rcgc.planner.outcome) is None:
        return forecast(mf)[1]
    reason = _obstacle(mf, beneath(mf, "scf")) or outcome.reason
    return reason and f"{reason} (the latest run: {outcome})"


def _remark(mf: MeanField) -> str:
    outcome = mf._rcgc.planner.outcome
    return (
        f"the latest run: {outcome}" if outcome else f"the {forecast(mf)[0]} surrogate is expected"
    )


def _leaves(mf: MeanField) -> list[tuple[str, str]]:
    from rcgc.adapters.scf.choice import fitted_over_exact

    if not jk.is_fitted(mf) or isinstance(mf, ghf.GHF) or mf._rcgc.obstacle(mf.mol):
        return []
    if (ratio := fitted_over_exact(mf)) < _CLEARLY_SLOWER:
        return []
    advice = f"the exact job would be about {ratio:.1f} times as quick: leave out density_fit()"
    return [("density fitting", advice)]


SURROGATE = Step(
    "surrogate",
    "most cycles of an SCF on a cheap potential, anchored by an exact build",
    {"mf.scf": scf},
    _explained,
    each("mf", "get_veff get_jk get_j get_k pre_kernel post_kernel dump_chk"),
    ("scf.hf.kernel",),
    borrows_hooked=True,
    remark=_remark,
    leaves=_leaves,
)
