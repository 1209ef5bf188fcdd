"""Reverse mode, against forward mode, finite differences and PySCF."""

import importlib.util
import re

import networkx
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pyscf import gto

import rcgc
from rcgc.adapters.steps.forces import two_electron_gradient
from rcgc.backends.interpreter.arithmetic import PRIME, RESIDUES
from rcgc.backends.interpreter.check import run_checked
from rcgc.backends.interpreter.equivalence import GENERIC_SHELLS
from rcgc.backends.interpreter.evaluate import run_kernel
from rcgc.backends.interpreter.gradient import run_gradient
from rcgc.backends.interpreter.primitives import RandomResidues
from rcgc.commands import opt
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.factors import Factors
from rcgc.passes.manager import plugins
from rcgc.passes.manager.pipelines import (
    compile_class,
    finish_lowering,
    run_pipeline,
    textbook_module,
)
from rcgc.plugin import ONE, Family, Term, Total, build_module, compile_function, kernels_in
from rcgc.testing import pipelines, quartets
from support import ROOT, WATER, assert_close, assert_one_line_error, call, random_density


def kernel_of(wanted, spherical, pipeline):
    module = compile_class(wanted, spherical, pipeline, "c")
    finish_lowering(module, "c")
    module.verify()
    return kernels_in(module)[0]


class Swapped(RandomResidues):
    """The same primitive quartet, as (cd|ab)."""

    def _place(self, exponents, centres):
        super()._place(exponents[[2, 3, 0, 1]], centres[[2, 3, 0, 1]])


@settings(max_examples=max(25, settings().max_examples // 4))
@given(quartets(max_total=5), st.booleans(), pipelines())
@example((2, 0, 2, 0), True, "drop-traces,factorize-vrr{raised=bra}")
@example((2, 0, 1, 1), True, "drop-traces,factorize-vrr{raised=ket},regroup-tiles,split-table")
@example((1, 1, 1, 1), False, "factorize-vrr{raised=bra},hoist-factors{graphs=all}")
@example((1, 1, 1, 0), True, "factorize-vrr{raised=bra},rematerialize{graphs=all where=crowded}")
@example((1, 1, 1, 1), False, "factorize-vrr{raised=none}")
def test_it_equals_forward_mode_exactly(quartet, spherical, pipeline):
    plain = KernelClass(Quartet(*quartet))
    by_bra, by_ket = (kernel_of(each, spherical, "") for each in plain.for_forces())
    a_and_b, c = run_kernel(by_bra, RandomResidues()), run_kernel(by_ket, Swapped())
    density = RESIDUES.random(np.random.default_rng(2), a_and_b.shape[1:])
    a, b = (a_and_b * density).sum(axis=(1, 2, 3, 4)).reshape(2, 3)
    c = (c * density.transpose(2, 3, 0, 1)).sum(axis=(1, 2, 3, 4))

    backwards = kernel_of(plain.for_gradient(), spherical, pipeline)
    rows = density.reshape(np.prod(density.shape[:2]), -1)
    by_ab, by_cd, by_ac = run_gradient(backwards, RandomResidues(), rows).reshape(3, 3)
    assert not any(np.concatenate([by_ab + by_ac - a, by_ab + b, by_cd - by_ac - c]) % PRIME)


@pytest.mark.parametrize(
    ("name", "raised"), [("2211r", "bra"), ("3022r", "ket"), ("1000r", None), ("2211rs", None)]
)
def test_the_cheapest_way_is_chosen(name, raised):
    module = compile_class(KernelClass.from_name(name), True, "factorize-vrr", "c")
    side = kernels_in(module)[0].contract.whole_vrr.raised
    assert (side and side.data) == raised


@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
def test_compiled_raised_kernels_with_general_contractions(backend):
    basis = {"He": [[0, [9.0, 0.4, -0.1], [1.2, 0.7, 0.9]]], "H": [[1, [1e4, 0.1], [0.6, 1]]]}
    mol = gto.M(atom="He 0 0.1 0; H 0.2 0.8 0.6; H -0.1 -0.7 0.65", basis=basis, verbose=0)
    dm = random_density(mol)
    vj, vk = mol.RHF().Gradients().get_jk(mol, dm)
    by_ao = 2 * np.einsum("xij,ij->ix", vj - vk / 2, dm)
    mf = rcgc.accelerate(mol.RHF(), backend, pipeline="factorize-vrr{raised=ket}")
    expected = np.add.reduceat(by_ao, mol.aoslice_by_atom()[:, 2])
    assert_close(two_electron_gradient(mf, mol, dm), expected, 1e-9)


def test_it_follows_a_plugins_rewrite(monkeypatch):
    monkeypatch.setattr(plugins, "_registered", {})
    monkeypatch.setattr(plugins, "_loaded_sources", {})
    rcgc.load_pass_plugin(ROOT / "examples/electron_transfer.py")
    module = textbook_module(KernelClass(Quartet(1, 1, 1, 1)).for_gradient(), True)
    run_checked(module, "lower-axis-priority{rule=ket-first},electron-transfer", "c")
    (kernel,) = kernels_in(module)
    assert kernel.is_reversed and any("/" in text for text in kernel.contract.own_formulas.values())


def test_schedulers_after_the_last_build_pass_get_the_reverse_graphs(capsys):
    flags = "--quartet=1,1,1,0", "--kind=gradient", "--dump-pass-pipeline"
    said = call(opt.main, capsys, *flags, "-plower-axis-priority,schedule-axis-major").stderr
    assert said.count("schedule-axis-major") == 2 and 'mode="reverse"' in said

    def peak(pipeline):
        return rcgc.compile_quartet((1, 1, 1, 1), "c", pipeline, kind="gradient").stats["peak_live"]

    assert peak("default,schedule-search{moves=2000}") < peak("default")


def test_a_pipeline_may_leave_the_vrr_and_end_with_a_schedule():
    rcgc.testing.assert_preserves_numbers(
        (1, 1, 1, 0), "fuse-spherical,split-sweeps", GENERIC_SHELLS, kind="gradient"
    )


@pytest.mark.parametrize("before", ["", ",differentiate{mode=reverse}"])
def test_an_order_from_a_file_suits_either_side_of_the_reversal(before, capsys, tmp_path):
    def printed(pipeline, target):
        flags = "--quartet=1,0,1,0", "--kind=gradient", f"-plower-axis-priority{pipeline}"
        return call(opt.main, capsys, *flags, "-t", target).stdout

    graph = networkx.parse_graphml(printed(before, "graphml"))
    order = tmp_path / "order.txt"
    order.write_text(" ".join(networkx.lexicographical_topological_sort(graph)))
    ordered = printed(f',apply-order{{file="{order}"}}', "mlir")
    assert "gradient[8]" in ordered and ordered != printed(",differentiate{mode=reverse}", "mlir")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("<seed[1]>", "<seed[2]>", "changed the gradient"),
        ("<gradient[4]>", "<gradient[9]>", "cannot use gradient[9]"),
        ("<adjoint[1]>", "<adjoint[99]>", "cannot use adjoint[99]"),
        ("contract reverse", "contract", "cannot stand in"),
        ("recurrence.gradient", "recurrence.store", "ends with recurrence.gradient"),
    ],
)
def test_edited_reverse_graphs_are_checked(old, new, cause, capsys, tmp_path):
    text = call(
        opt.main, capsys, "--quartet=1,1,0,0", "-pdefault,differentiate{mode=reverse}"
    ).stdout
    assert old in text
    (path := tmp_path / "in.mlir").write_text(text.replace(old, new))
    assert_one_line_error(call(opt.main, capsys, path, "--verify-numerics=both"), cause)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("<projection[4]>", "<projection[5]>", "changed the gradient"),
        ("<projection[9]>", "<projection[10]>", "reaches outside its tensors"),
        ("<D_bd[1]>", "<D_bd[0]>", "is not the sum of D_ac times D_bd plus D_ad times D_bc"),
        ("<D_bd[1]>", "<integral[1]>", "here takes"),
    ],
)
def test_edited_raised_kernels_and_pair_densities_are_checked(old, new, cause, capsys, tmp_path):
    pipeline = "-pfactorize-vrr{raised=bra},differentiate{mode=reverse},lower-digest"
    text = call(opt.main, capsys, "--quartet=1,1,1,0", "--kind=gradient", pipeline).stdout
    assert old in text
    (path := tmp_path / "in.mlir").write_text(text.replace(old, new, 1))
    assert_one_line_error(call(opt.main, capsys, path, "--verify-numerics=both"), cause)


@pytest.mark.parametrize(
    ("pipeline", "cause"),
    [
        ("differentiate{mode=reverse}", "run lower-axis-priority before it"),
        ("default,differentiate{mode=reverse},differentiate{mode=reverse}", "runs once"),
        ("default,differentiate{mode=reverse order=2}", "takes no centres"),
        ("default,differentiate{mode=reverse by=x}", "a family's function"),
        ("default,legalize-tier{policy=tier2},differentiate{mode=reverse}", "before legalize-tier"),
    ],
)
def test_misuse_is_named(pipeline, cause, capsys, tmp_path):
    flags = "--quartet=1,0,0,0", "-p", pipeline, "--reproducer", tmp_path / "again.mlir"
    assert_one_line_error(call(opt.main, capsys, *flags), cause)


@pytest.mark.parametrize(
    "formula",
    ["x * y * x - y / (1 + x)", "-exp(-x * x) / x", "sqrt(x + y) - x", "y * boys(2, x * y)", "y"],
)
def test_derivatives_of_formulas(formula):
    from rcgc.backends.interpreter.arithmetic import FLOATS

    factors = Factors("xy", {"f": formula})
    factors = factors.extended({"slope": factors.derivative("f", "x")})
    below, at, above = (
        factors.evaluate({"x": x, "y": 1.3}, FLOATS) for x in (0.69999, 0.7, 0.70001)
    )
    assert at["slope"] == pytest.approx((above["f"] - below["f"]) / 2e-5, abs=1e-9)


def test_a_function_with_factors_on_both_sides_of_its_sum():
    recurrence = {
        "term": [Term(2, "decay", ONE)],
        "first": [Term(1, "x", Total("term")), Term(-1, "square", ONE)],
        "second": [Term(3, "square", "first")],
    }
    factors = {"decay": "exp(-a * x)", "square": "x * x * c"}
    family = Family("mixed", recurrence.get, ["x"], factors, ["c"], ["a"])
    module, given = family.build(["first", "second"]), {"c": 0.7, "a": [0.3, 1.1]}
    forward, x = compile_function(module), np.linspace(0.1, 2, 5)
    backward = compile_function(module, "differentiate{mode=reverse}")
    found = backward(x=x, seed0=2, seed1=-x, **given)

    def total(step, other):
        first, second = forward(x=x + step, **given | {"c": 0.7 + other})
        return 2 * first - x * second

    expected = [total(1e-5, 0) - total(-1e-5, 0), total(0, 1e-5) - total(0, -1e-5)]
    assert_close(found, np.array(expected) / 2e-5, 1e-7)


@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
def test_the_nuclear_attraction_of_the_examples(backend):
    spec = importlib.util.spec_from_file_location("nuclear", ROOT / "examples/nuclear.py")
    spec.loader.exec_module(nuclear := importlib.util.module_from_spec(spec))
    mol = gto.M(atom=str(WATER), basis="cc-pvdz")
    i, j = 4, 7
    assert (mol.bas_angular(i), mol.bas_angular(j)) == (2, 1)
    weights = np.random.default_rng(0).normal(size=(5, 3))
    # int1e_ipnuc differentiates its first shell by the electron, which is minus by its centre.
    expected = -np.einsum(
        "xba,ab", mol.intor("int1e_ipnuc", shls_slice=(j, j + 1, i, i + 1)), weights
    )
    assert_close(nuclear.force_on_second(mol, i, j, weights, backend), expected, 1e-11)


def test_the_manual_shows_real_lines():
    page = (ROOT / "docs" / "forces.md").read_text()
    shown = "".join(re.findall(r"```mlir\n(.*?)```", page, re.DOTALL)).splitlines()
    module = build_module(Quartet(1, 0, 0, 0))
    run_pipeline(module, re.search("--quartet 1,0,0,0 -p '(.*)'", page)[1], "c")
    assert len(shown) > 4 and set(shown) <= {line.strip() for line in str(module).splitlines()}
