"""Excited states, against the dense matrices that PySCF builds."""

import io
from functools import cache

import numpy as np
import pytest
from pyscf import gto, lib, scf

import rcgc
from rcgc.engine.planning.response_costs import ResponseCosts
from rcgc.engine.response.cheap import CheapResponse, ScreenedCoupling
from rcgc.engine.response.excitations import Davidson
from rcgc.engine.response.fitted_coupling import FittedCoupling, _ExchangeMatrix
from support import assert_close, spy_on

ATOMS = {
    "water": "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469",
    "bent water": "O 0 0.1 0; H 0.2 0.8 0.6; H -0.1 -0.7 0.65",
    "N2": "N 0 0 0; N 0 0 1.098",
    "CO": "C 0 0 0; O 0 0 1.128",
    "Ne": "Ne 0 0 0",
    "Li": "Li 0 0 0",
    "H": "H 0 0 0",
    "O2": "O 0 0 0; O 0 0 1.208",
    "NH2": "N 0 0 0.14; H 0 0.80 -0.49; H 0 -0.80 -0.49",
    "stretched H2": "H 0 0 0; H 0 0 2.0",
    "methane": "C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H -.63 .63 -.63; H .63 -.63 -.63",
    "formaldehyde": "C 0 0 0; O 0 0 1.205; H 0 0.943 -0.588; H 0 -0.943 -0.588",
    "ethene": "C 0 0 .667; C 0 0 -.667; H 0 .92 1.23; H 0 -.92 1.23; H 0 .92 -1.23; H 0 -.92 -1.23",
    "benzene": "; ".join(
        f"{element} {radius * np.cos(n * np.pi / 3)} {radius * np.sin(n * np.pi / 3)} 0"
        for element, radius in (("C", 1.39), ("H", 2.48))
        for n in range(6)
    ),
}
SPINS = {"Li": 1, "H": 1, "O2": 2, "NH2": 1}


@cache
def solved(name, basis, xc, symmetry=False):
    mol = gto.M(
        atom=ATOMS[name], basis=basis, spin=SPINS.get(name, 0), symmetry=symmetry, verbose=0
    )
    mf = (scf.UHF if mol.spin else scf.RHF)(mol) if xc == "hf" else mol.KS(xc=xc)
    if xc != "hf":
        mf.grids.level = 2
    return rcgc.accelerate(mf, "cpu").run(conv_tol=1e-11).undo_rcgc()


def states_of(plain, method, surrogate="auto", **options):
    mf = rcgc.accelerate(plain.copy().set(_eri=None), "cpu", 2, surrogate=surrogate)
    is_hartree_fock = not hasattr(mf, "xc")
    return getattr(mf, "TDHF" if is_hartree_fock and method == "TDDFT" else method)().set(**options)


def dense(plain, td):
    """A and B."""
    theirs = plain.TDA().set(frozen=td.frozen, singlet=td.singlet)
    if td.singlet is False:
        # An older `get_ab` knows singlets alone. The spins' difference gives the triplets.
        unrestricted = plain.to_uks() if hasattr(plain, "xc") else plain.to_uhf()
        blocks = unrestricted.set(converged=True).TDA().get_ab()
        return [square(same - opposite) for same, opposite, _ in blocks]
    if td.singlet:
        return [square(each) for each in theirs.get_ab()]
    return [
        np.block([[square(aa), square(ab)], [square(ab).T, square(bb)]])
        for aa, ab, bb in theirs.get_ab()
    ]


def square(block):
    return block.reshape(np.prod(block.shape[:2]), np.prod(block.shape[2:]))


def check(plain, td, is_tda):
    a, b = dense(plain, td)
    if is_tda:
        energies = np.linalg.eigvalsh(a)
    else:
        squares = np.sort(np.linalg.eigvals((a - b) @ (a + b)).real)
        energies = np.sqrt(squares[squares > 0])
    found, amplitudes = td.kernel()
    is_filtered = is_tda or "positive_eig_threshold" in vars(td)
    threshold = td.positive_eig_threshold if is_filtered else 0
    assert_close(found, energies[energies > threshold][: td.nstates], 1e-7)
    assert all(td.converged)
    for energy, pair in zip(found, amplitudes, strict=True):
        x, y = (
            np.hstack([*map(np.ravel, own)]) if td.singlet is None else np.ravel(own)
            for own in pair
        )
        y = 0 * x if is_tda else y
        norm = x @ x - y @ y
        assert_close(norm, 1 if td.singlet is None else 0.5, 1e-9)
        assert np.linalg.norm(a @ x + b @ y - energy * x) / norm**0.5 < 3 * td.conv_tol


def swept(*case):
    return pytest.param(*case, marks=pytest.mark.sweep)


# PySCF's own solver skips a root in several of these.
@pytest.mark.parametrize(
    ("name", "basis", "xc", "method", "options"),
    [
        ("bent water", "6-31g", "b3lyp", "TDA", {"nstates": 6}),
        ("bent water", "6-31g", "b3lyp", "TDDFT", {"singlet": False}),
        ("bent water", "6-31g", "b3lyp", "TDA", {"frozen": [0, 4, 6], "conv_tol": 1e-8}),
        ("water", "6-31+g", "camb3lyp", "TDDFT", {"nstates": 4}),
        ("water", "6-31g", "lda", "TDDFT", {"nstates": 5, "frozen": 1}),
        ("water", "6-31g", "tpss", "TDA", {"singlet": False}),
        ("water", "sto-3g", "hf", "TDA", {"nstates": 15}),
        ("water", "6-31g", "hf", "TDA", {"positive_eig_threshold": 0.45}),
        ("water", "6-31g", "hf", "TDDFT", {"positive_eig_threshold": 0.4}),
        ("N2", "6-31+g", "hf", "TDA", {"nstates": 1}),
        ("N2", "6-31+g", "hf", "TDA", {"nstates": 4, "singlet": False}),
        ("N2", "6-31+g", "hf", "TDDFT", {"nstates": 2}),
        ("Ne", "6-31+g", "hf", "TDDFT", {"nstates": 7}),
        ("formaldehyde", "6-31+g", "hf", "TDA", {"nstates": 2}),
        ("stretched H2", "6-31++g", "hf", "TDA", {"singlet": False}),
        ("stretched H2", "6-31++g", "hf", "TDDFT", {"singlet": False}),
        ("NH2", "6-31g", "pbe0", "TDDFT", {"nstates": 5}),
        ("NH2", "6-31g", "pbe", "TDDFT", {}),
        ("O2", "6-31g", "hf", "TDA", {"nstates": 6}),
        ("H", "6-31++g", "hf", "TDA", {"nstates": 2}),
        swept("Li", "aug-cc-pvdz", "b3lyp", "TDA", {"nstates": 5}),
        swept("O2", "aug-cc-pvdz", "b3lyp", "TDDFT", {"nstates": 4}),
        swept("NH2", "aug-cc-pvdz", "wb97x", "TDA", {"nstates": 8}),
        swept("NH2", "cc-pvdz", "m062x", "TDDFT", {}),
        swept("CO", "aug-cc-pvdz", "hse06", "TDDFT", {"nstates": 5}),
        swept("CO", "cc-pvtz", "hf", "TDA", {"singlet": False}),
        swept("methane", "aug-cc-pvdz", "pbe", "TDDFT", {"nstates": 4}),
        swept("methane", "cc-pvdz", "r2scan", "TDA", {"nstates": 10}),
        swept("formaldehyde", "aug-cc-pvdz", "b3lyp", "TDA", {"nstates": 12}),
        swept("formaldehyde", "aug-cc-pvdz", "pbe", "TDA", {"singlet": False}),
        swept("ethene", "aug-cc-pvdz", "hf", "TDA", {"nstates": 1, "singlet": False}),
        swept("ethene", "aug-cc-pvdz", "hf", "TDA", {"nstates": 2}),
        swept("ethene", "cc-pvdz", "hf", "TDDFT", {"singlet": False}),
        swept("ethene", "6-31+g*", "camb3lyp", "TDDFT", {"nstates": 1}),
        swept("benzene", "6-31g", "hf", "TDDFT", {"nstates": 4, "singlet": False}),
        swept("benzene", "6-31g", "b3lyp", "TDA", {}),
        swept("benzene", "6-31+g", "hf", "TDA", {"nstates": 6}),
    ],
    ids=str,
)
def test_the_roots_are_the_lowest(name, basis, xc, method, options, monkeypatch):
    plain, calls = solved(name, basis, xc), spy_on(monkeypatch, Davidson, "solve")
    for surrogate in ("fitted", "none"):
        check(plain, states_of(plain, method, surrogate, **options), method == "TDA")
    assert calls


@pytest.mark.parametrize("form", ["matrix", "integrals", "screened"])
@pytest.mark.parametrize("name", ["bent water", "NH2"])
def test_each_form_of_the_cheap_operator_is_near_the_exact_one(name, form, monkeypatch):
    plain, operators = solved(name, "6-31g", "camb3lyp"), []
    monkeypatch.setattr("rcgc.engine.response.fitted_coupling.SLAB", 3)
    monkeypatch.setattr(ResponseCosts, "fits", lambda _, __, keeps: keeps == (form == "matrix"))
    apply = CheapResponse.apply
    monkeypatch.setattr(
        CheapResponse, "apply", lambda own, *given: operators.append(own) or apply(own, *given)
    )
    used = [
        spy_on(monkeypatch, cls, "apply")
        for cls in (_ExchangeMatrix, FittedCoupling, ScreenedCoupling)
    ]
    td = states_of(plain, "TDDFT", "screened" if form == "screened" else "fitted").run()
    assert [*map(bool, used)] == [form == "matrix", form != "screened", form == "screened"]
    a, b = dense(plain, td)
    for sign in (1, -1):
        assert_close(operators[0].apply(np.eye(len(a)), sign), a + sign * b, 5e-3)


def test_few_products_are_exact(monkeypatch):
    counts, solve = [], Davidson.solve
    monkeypatch.setattr(
        Davidson,
        "solve",
        lambda own, cheap: (solve(own, cheap), counts.append(own.exact_products))[0],
    )
    states_of(solved("bent water", "6-31g", "b3lyp"), "TDA", "fitted").run()
    assert counts[0] <= 9


@pytest.mark.parametrize("method", ["TDA", "TDDFT"])
@pytest.mark.parametrize("fault", [1.05, 0.95, -1, 0, np.nan, "noise"])
def test_a_wrong_cheap_operator_does_no_harm(fault, method, monkeypatch):
    plain, apply = solved("N2", "6-31+g", "hf"), CheapResponse.apply

    def wrong(own, vectors, sign):
        images = apply(own, vectors, sign)
        noise = 1 + 0.05 * np.random.default_rng(0).normal(size=images.shape[1])
        return apply(own, vectors * noise, sign) * noise if fault == "noise" else fault * images

    monkeypatch.setattr(CheapResponse, "apply", wrong)
    check(plain, states_of(plain, method, nstates=4), method == "TDA")


@pytest.mark.parametrize(("name", "method"), [("N2", "TDA"), ("N2", "TDDFT"), ("NH2", "TDA")])
def test_states_have_one_symmetry_each(name, method):
    plain = solved(name, "6-31g", "hf", symmetry="D2h" if name == "N2" else True)
    check(plain, every := states_of(plain, method, nstates=5), method == "TDA")
    every.verbose, every.stdout = 4, io.StringIO()
    assert "???" not in every.analyze().stdout.getvalue()
    ours = states_of(plain, method, wfnsym="Ag" if name == "N2" else "B2", nstates=2).run()
    theirs = type(ours)(plain).run(wfnsym=ours.wfnsym, nstates=6)
    assert_close(ours.e, theirs.e[:2], 1e-7)


def test_a_root_near_zero_is_kept_as_in_pyscf():
    plain = gto.M(atom="O 0 0 0; H 0 0 0.97", basis="6-31g", spin=1, verbose=0).UKS(xc="b3lyp")
    plain.grids.level = 1
    ours, theirs = states_of(plain.run(), "TDDFT").run(), plain.TDDFT().run()
    assert_close(ours.e**2, theirs.e**2, 1e-7)


def test_a_cheap_product_may_fail(monkeypatch):
    def failing(*_):
        raise MemoryError

    monkeypatch.setattr(CheapResponse, "apply", failing)
    check(plain := solved("water", "6-31g", "hf"), states_of(plain, "TDA"), True)


def test_a_core_hole_has_negative_roots():
    plain = solved("water", "6-31g", "hf").to_uhf()
    plain.mo_occ[1][0] = 0
    td = states_of(plain, "TDA", positive_eig_threshold=-100, nstates=6)
    check(plain, td, True)
    assert td.e[0] < -10


def test_properties_of_the_states(tmp_path):
    plain = solved("bent water", "6-31g", "b3lyp")
    ours = states_of(plain, "TDDFT", chkfile=str(tmp_path / "states.chk"), conv_tol=1e-7).run()
    theirs = plain.TDDFT().run(conv_tol=1e-7)
    assert_close(ours.oscillator_strength(), theirs.oscillator_strength(), 1e-6)
    assert_close(ours.get_nto(2)[0], theirs.get_nto(2)[0], 1e-6)
    assert_close(ours.Gradients().kernel(), theirs.Gradients().kernel(), 1e-6)
    assert_close(lib.chkfile.load(ours.chkfile, "tddft/e"), theirs.e, 1e-9)


def test_a_start_of_the_users_leads_where_it_does_in_pyscf():
    plain = solved("water", "6-31g", "hf", symmetry=True)
    start = plain.TDA().get_init_guess(plain, 2, "B2")
    ours, theirs = (td.kernel(start, 2)[0] for td in (states_of(plain, "TDA"), plain.TDA()))
    assert_close(ours, theirs, 1e-8)
    assert ours[1] > plain.TDA().kernel()[0][1] + 0.01


def test_too_few_cycles_are_not_called_converged():
    plain = solved("bent water", "6-31g", "b3lyp")
    assert not any(states_of(plain, "TDA", max_cycle=1, conv_tol=1e-8).run().converged)
