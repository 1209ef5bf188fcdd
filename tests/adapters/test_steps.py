"""Down the table of steps: with any one function overridden, in any way, PySCF runs the step."""

import json
import logging
import re
import sys
from functools import cache, wraps
from importlib import import_module
from types import MethodType, SimpleNamespace

import numpy as np
import pytest
from pyscf import dft, grad, gto, lib, mcscf, mp, scf

import rcgc
import record_pyscf
from rcgc.adapters.explain import route_of
from rcgc.adapters.intercept import hooks, stock
from rcgc.adapters.intercept.table import ROLES
from rcgc.adapters.intercept.wrappers import without_our_wrapper
from rcgc.adapters.non_local import NonLocal
from rcgc.adapters.steps import correlated
from rcgc.adapters.steps.all import STEPS
from rcgc.backends.cpu.partition import PartitionDriver
from rcgc.engine.builds.derivatives import Derivatives
from rcgc.engine.builds.increments import Increments
from rcgc.engine.builds.surface import SurfaceIntegrals
from rcgc.engine.cache import PairCache
from rcgc.engine.response.coupled import CoupledEquations
from rcgc.engine.response.excitations import Davidson
from rcgc.engine.surrogates.screened import Screened
from rcgc.grid.engine import GridEngine
from support import assert_close

# Cases come from the record, so that they stay if a guard is dropped from the table.
RECORDED = json.loads(stock.RECORD.read_text())["steps"]
BY_NAME = {step.name: step for step in STEPS}
ON_A_GRID = {"partition", "grid", "grid forces", "grid hessian", "non-local term"}


@cache
def solved(method, xc):
    atoms = "H 0 0 0; H 0 0.1 0.8; He 0.9 0.2 0"
    mf = method(gto.M(atom=atoms, basis="6-31g", verbose=0))
    if xc:
        mf.xc, mf.grids.level = xc, 0
    return mf.run(conv_tol=1e-12, conv_tol_cpscf=1e-12)


def objects_for(step, wrap, method=None, xc="tpssh"):
    if method is None:
        method, xc = (dft.rks.RKS, xc) if step in ON_A_GRID else (scf.hf.RHF, None)
    mf = solved(method, xc).copy().set(_eri=None, _opt={None: None})
    mf.mol = mf.mol.copy()
    if xc:
        mf._numint, mf.grids = dft.numint.NumInt(), mf.grids.copy()
    if step == "partition":
        # Its usual scheme exists only in C, which PySCF gives up once anything is patched.
        mf.grids.becke_scheme = dft.gen_grid.stratmann
    if step == "non-local term":
        mf.nlc, mf.nlcgrids = "vv10", mf.grids.copy()
    if step.startswith("solvent"):
        mf = mf.PCM()
        mf.with_solvent.set(lebedev_order=7, method="IEF-PCM")
    mf = wrap(mf)
    ni = getattr(mf, "_numint", None)
    return SimpleNamespace(
        mf=mf,
        mol=mf.mol,
        ni=ni,
        grids=getattr(mf, "grids", None),
        functional=dft.libxc,
        gradients=mf.nuc_grad_method(),
        pcm=getattr(mf, "with_solvent", None),
        hess=mf.Hessian(),
        td=mf.TDA().set(nstates=2, conv_tol=1e-7),
        state=mf.TDA().nuc_grad_method() if step == "excited forces" else None,
    )


def fast(mf):
    return rcgc.accelerate(mf, "cpu", surrogate="screened")


def on_the_grid(own):
    mf, dm = own.mf, own.mf.make_rdm1()
    where, spin = (own.mol, mf.grids, mf.xc), dm.ndim - 2
    cached = own.ni.cache_xc_kernel(*where, mf.mo_coeff, mf.mo_occ, spin)
    return own.ni.nr_vxc(*where, dm, spin)[2] + own.ni.nr_fxc(*where, dm, dm, spin, 0, 0, *cached)


def read(eris, name):
    """While the object that owns the file is alive."""
    return getattr(eris, name)[:]


def hessian_terms(own):
    hessian, mf = own.hess, own.mf
    return np.append(hessian.partial_hess_elec(), hessian.make_h1(mf.mo_coeff, mf.mo_occ))


def state_gradient(own):
    """Any amplitudes will do."""
    occupied = np.count_nonzero(own.mf.mo_occ, axis=-1)
    x = [np.full((n, own.mol.nao - n), 0.2) for n in np.atleast_1d(occupied)]
    return own.state.kernel((x[0], 0) if len(x) == 1 else (x, (0, 0)))


def non_local_terms(own):
    dm = own.mf.make_rdm1()
    given = own.mol, own.mf.nlcgrids, "vv10", dm if dm.ndim == 2 else dm.sum(axis=0)
    return own.ni.nr_nlc_vxc(*given)[2] + grad.rks.get_nlc_vxc(own.ni, *given)[1]


# For each step: a script that takes it, and the part of the engine that then works.
PROBES = {
    "jk": (lambda own: [own.mf.get_jk(), own.mf.get_jk(omega=0.3)], PairCache, "get_jk"),
    "increments": (lambda own: own.mf.run(max_cycle=9).e_tot, Increments, "of_change"),
    "surrogate": (lambda own: own.mf.run(mo_coeff=None).e_tot, Screened, "change"),
    "partition": (lambda own: own.grids.reset().build().weights, PartitionDriver, "shares"),
    "grid": (on_the_grid, GridEngine, "densities"),
    "non-local term": (non_local_terms, NonLocal, "_summed"),
    "solvent": (
        lambda own: own.mf.get_veff(dm=own.mf.make_rdm1()).v_solvent,
        SurfaceIntegrals,
        "matrices",
    ),
    "solvent forces": (lambda own: own.gradients.kernel(), SurfaceIntegrals, "forces"),
    "forces": (lambda own: own.gradients.kernel(), PairCache, "gradient"),
    "grid forces": (lambda own: own.gradients.kernel(), GridEngine, "forces"),
    "derivative matrices": (lambda own: own.gradients.get_jk(), Derivatives, "by_row"),
    "hessian": (hessian_terms, Derivatives, "hessian"),
    "grid hessian": (hessian_terms, GridEngine, "couplings"),
    "cphf": (lambda own: own.hess.hess_elec(), CoupledEquations, "hessian"),
    "excited states": (lambda own: own.td.kernel()[0], Davidson, "solve"),
    "excited forces": (state_gradient, PairCache, "gradient"),
    "mp2": (lambda own: read(mp.MP2(own.mf).ao2mo(), "ovov"), correlated, "transformed"),
    "casci": (lambda own: mcscf.CASCI(own.mf, 2, 2).get_h2eff(), correlated, "transformed"),
    "casscf": (
        lambda own: read(mcscf.CASSCF(own.mf, 2, 2).ao2mo(), "ppaa"),
        correlated,
        "transformed",
    ),
}


def run_probe(step, own):
    """With no memory, the correlated steps go without `_eri`."""
    if step in ("mp2", "casci", "casscf"):
        own.mf.max_memory = 1
    return PROBES[step][0](own)


@cache
def expected(step):
    return run_probe(step, objects_for(step, lambda mf: mf))


@pytest.fixture
def engine_calls(monkeypatch):
    def watch(step):
        calls, (_, owner, name) = [], PROBES[step]
        ours = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or ours(*a, **k))
        return calls

    return watch


def passing_on(function):
    @wraps(function)
    def override(*given, **named):
        return function(*given, **named)

    return override


def as_attribute(cls, name):
    """An override to put in a class."""
    held = next(vars(base)[name] for base in cls.__mro__ if name in vars(base))
    override = passing_on(getattr(cls, name))
    return staticmethod(override) if isinstance(held, staticmethod) else override


def by_subclass(target, name, monkeypatch):
    target.__class__ = type("Own", (type(target),), {name: as_attribute(type(target), name)})


def by_mixin(target, name, monkeypatch):
    mixin = type("Mixin", (), {name: as_attribute(type(target), name)})
    lib.set_class(target, (mixin, type(target)))


def by_attribute(target, name, monkeypatch):
    setattr(target, name, passing_on(getattr(target, name)))


def by_bound_method(target, name, monkeypatch):
    method = getattr(target, name)
    setattr(target, name, MethodType(lambda _, *given, **named: method(*given, **named), target))


def by_class_patch(target, name, monkeypatch):
    owner = next(
        base
        for base in type(target).__mro__
        if name in vars(base) and base.__module__.startswith("pyscf.")
    )
    monkeypatch.setattr(owner, name, as_attribute(owner, name))


def by_module_patch(target, name, monkeypatch):
    monkeypatch.setattr(target, name, passing_on(getattr(target, name, None)), raising=False)


def ways_for(entry):
    role = entry.partition(".")[0]
    if role in ROLES and role != "functional":
        return [by_subclass, by_mixin, by_attribute, by_bound_method, by_class_patch]
    return [by_module_patch]


def target_of(entry, own):
    role, _, name = entry.partition(".")
    return (getattr(own, role), name) if role in ROLES else stock.split_path(entry, import_module)


@pytest.mark.parametrize("step", RECORDED)
def test_a_stock_step_is_ours(step, engine_calls):
    calls, own = engine_calls(step), objects_for(step, fast)
    assert_close(run_probe(step, own), expected(step), 1e-8)
    assert calls and route_of(BY_NAME[step], own.mf)[0] == "rcgc"


@pytest.mark.parametrize(
    ("step", "entry"), [(step, e) for step in RECORDED for e in RECORDED[step] if e != "hooks"]
)
def test_an_override_sends_the_step_to_pyscf(step, entry, engine_calls, caplog):
    wanted, calls = expected(step), engine_calls(step)
    caplog.set_level(logging.INFO, "rcgc")
    for way in ways_for(entry):
        own = objects_for(step, fast)
        caplog.clear()
        with pytest.MonkeyPatch.context() as monkeypatch:
            way(*target_of(entry, own), monkeypatch)
            assert_close(run_probe(step, own), wanted, 1e-8)
            assert not calls, way.__name__
            name = entry.rpartition(".")[2]
            assert re.search(f"{step}: PySCF runs .* \\S*{name} is overridden", caplog.text)
            if (
                not entry.startswith(("gradients.", "hess.", "td.", "state."))
                or way is by_class_patch
            ):
                who, why = route_of(BY_NAME[step], own.mf)
                assert who == "PySCF" and name in why


HOOKED = {
    "jk": "mf.get_jk",
    "increments": "mf.get_jk",
    "surrogate": "mf.scf",
    "partition": "dft.gen_grid.Grids.build",
    "forces": "grad.rhf.Gradients.grad_elec",
    "grid forces": "grad.rhf.Gradients.grad_elec",
    "derivative matrices": "grad.rhf.GradientsBase.get_jk",
    "hessian": "hessian.rhf.Hessian.partial_hess_elec",
    "grid hessian": "hessian.rks.Hessian.partial_hess_elec",
    "solvent": "solvent.pcm.PCM._get_vmat",
    "solvent forces": "solvent.grad.pcm.grad_qv",
    "cphf": "hessian.rhf.Hessian.hess_elec",
    "excited states": "tdscf.rhf.TDA.kernel",
    "excited forces": "grad.tdrhf.Gradients.grad_elec",
    **{step: next(iter(BY_NAME[step].hooks)) for step in ("mp2", "casci", "casscf")},
}


@pytest.mark.parametrize("step", RECORDED)
def test_a_patch_beneath_a_hook(step, engine_calls, monkeypatch):
    """For a module's function, that is a patch which was there before our import."""
    wanted, calls, own = expected(step), engine_calls(step), objects_for(step, fast)
    for entry in BY_NAME[step].hooks if step in ("grid", "non-local term") else [HOOKED[step]]:
        target, name = target_of(entry, own)
        if entry.partition(".")[0] in ROLES:
            by_class_patch(target, name, monkeypatch)
        else:
            monkeypatch.setattr(target, name, passing_on(without_our_wrapper(vars(target)[name])))
            hooks._wrap(entry, BY_NAME[step].hooks[entry], None)
    assert_close(run_probe(step, own), wanted, 1e-8)
    assert not calls and route_of(BY_NAME[step], own.mf)[0] == "PySCF"


def pyscf_functions_run_by(action):
    seen = set()

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(stock._HOME):
            name = frame.f_code.co_qualname.partition(".<locals>")[0]
            seen.add(f"{frame.f_globals['__name__']}.{name}")

    sys.setprofile(note)
    try:
        action()
    finally:
        sys.setprofile(None)
    return seen


# These move or screen data, or look up a size or a symbol, and decide no number.
PLUMBING = (
    "pyscf.lib.",
    "pyscf.gto.mole.",
    "pyscf.gto.moleintor.",
    "pyscf.gto.eval_gto.",
    "pyscf.scf._vhf._VHFOpt.",
    "pyscf.scf._vhf._fpointer",
    "pyscf.scf._vhf.get_dims",
    "pyscf.dft.xc_deriv._product_uniq_indices",
    "pyscf.ao2mo._ao2mo.",
    "pyscf.ao2mo.incore._conc_mos",
    "pyscf.ao2mo.incore.iden_coeffs",
    "pyscf.ao2mo.outcore.",
    "pyscf.ao2mo.addons.load.",
    "pyscf.dft.numint._empty_aligned",
    "pyscf.dft.numint._sparse_enough",
    "pyscf.grad.rhf._calc_q_cond",
    "pyscf.mcscf.mc_ao2mo.prange",
    "pyscf.mcscf.mc_ao2mo._mem_usage",
)


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("step", RECORDED)
def test_the_table_has_all_that_a_step_bypasses(step, spins):
    """What plain PySCF runs and we do not must be in the table, for this step or one within it."""
    restricted_only = step in ("mp2", "casci", "casscf")
    method = [[scf.hf.RHF, scf.uhf.UHF], [dft.rks.RKS, dft.uks.UKS]][step in ON_A_GRID][
        0 if restricted_only else spins - 1
    ]
    within = {
        "increments": ["jk"],
        "surrogate": ["jk"],
        "grid forces": ["forces"],
        "grid hessian": ["hessian"],
        "cphf": ["hessian", "jk"],
        "excited states": ["jk"],
        "excited forces": ["jk"],
        "solvent": ["jk"],
        "solvent forces": ["solvent", "forces"],
        "casscf": ["jk"],
    }.get(step, [])
    marks = [m for name in (step, *within) for own in RECORDED[name].values() for m in own]
    declared = {mark.partition("(")[0] for mark in marks}
    for xc in ["lda", "pbe0", "tpss"] if step in ON_A_GRID else [None]:
        plain, ours = (objects_for(step, wrap, method, xc) for wrap in (lambda mf: mf, fast))
        # Ours goes first, since PySCF parses a functional only once in a process.
        still_run = pyscf_functions_run_by(lambda: run_probe(step, ours))  # noqa: B023
        bypassed = pyscf_functions_run_by(lambda: run_probe(step, plain)) - still_run  # noqa: B023
        assert bypassed
        assert sorted(n for n in bypassed - declared if not n.startswith(PLUMBING)) == []


def test_the_record_and_the_manual_follow_the_table():
    for step, entries in record_pyscf.installed_marks().items():
        assert entries.keys() == RECORDED[step].keys()
        for entry, marks in entries.items():
            assert set(marks) <= set(RECORDED[step][entry]), f"{entry} is new: see record_pyscf.py"
    assert list(RECORDED) == list(BY_NAME)
    assert record_pyscf.MANUAL.read_text() == record_pyscf.manual()
