"""(ab|P) and (P|Q), against PySCF."""

import numpy as np
import pytest
from pyscf import df, gto

import rcgc
from rcgc.backends.cuda.runtime import open_host
from rcgc.backends.interpreter.check import run_checked
from rcgc.commands import opt
from rcgc.dialects.eri.classes import KernelClass
from rcgc.engine.builds.three_centre import metric
from rcgc.engine.options import Settings
from rcgc.engine.pairs.fitting import fitting_columns
from rcgc.passes.analyses.counts import statistics
from rcgc.passes.manager.pipelines import compile_class, textbook_module
from rcgc.plugin import kernels_in
from support import assert_close, assert_one_line_error, call, molecule

ATOMS = "He 0 0.1 -0.2; He 0.7 0.5 0.3; He -0.4 0.8 0.6"


def with_shells(*momenta, **options):
    shells = [[l, [1.9, 0.4], [0.6, 0.7]] for l in momenta]
    return gto.M(atom=ATOMS, basis=shells, verbose=0, **options)


def check(mol, auxmol, aosym="s1", tolerance=1e-11):
    expected = df.incore.aux_e2(mol, auxmol, aosym=aosym)
    assert_close(rcgc.eri3c(mol, auxmol, aosym=aosym), expected, tolerance)


@pytest.mark.parametrize("aosym", ["s1", "s2ij"])
def test_general_contractions_and_a_named_fitting_basis(aosym):
    check(molecule(), "cc-pvdz-jkfit", aosym)


def test_to_ff_and_g():
    check(with_shells(3), with_shells(4))


@pytest.mark.sweep
def test_every_class_to_gg_and_i():
    check(with_shells(*range(5)), with_shells(*range(7)), tolerance=1e-9)


def test_cartesian_shells():
    check(with_shells(2, cart=True), with_shells(0, 2, cart=True))


@pytest.mark.parametrize("omega", [0.4, -0.4])
def test_range_separation(omega):
    mol = with_shells(0, 1)
    with mol.with_range_coulomb(omega):
        check(mol, with_shells(0, 2))


def test_pairs_that_are_turned_and_a_fitting_basis_elsewhere():
    basis = [[1, [900.0, 0.1], [0.05, 0.9]], [1, [400.0, 0.2], [0.1, 0.9]]]
    mol = gto.M(atom="He 40 0 0; He 40 0 4", basis=basis, verbose=0)
    check(mol, gto.M(atom="He 42 1 1", basis=[[0, [0.5, 1]], [1, [0.8, 1]]], verbose=0))


def test_the_metric():
    auxmol = with_shells(0, 1, 2)
    columns = fitting_columns(auxmol, np.zeros(3))
    found = metric(Settings("cpu").cpu_backend(auxmol), columns, 2, 0)
    assert_close(found, auxmol.intor("int2c2e")[np.ix_(columns.places, columns.places)], 1e-11)


@pytest.mark.parametrize("target", ["c", "cuda"])
@pytest.mark.parametrize("name", ["2130p", "1060p", "3020pq", "2020ps"])
@pytest.mark.parametrize("pipeline", ["default", "paper", "factorize-vrr"])
def test_passes_and_the_check_apply(name, pipeline, target):
    wanted = KernelClass.from_name(name)
    run_checked(module := textbook_module(wanted, True), pipeline, target, every_pass=True)
    (kernel,) = kernels_in(module)
    assert kernel.kernel_class == wanted and wanted.name == name


def test_a_lone_shell_has_the_shorter_recurrence():
    pair, lone = (
        statistics(*compile_class(KernelClass.from_name(name), True, "default", "c").ops)
        for name in ("1130", "1130p")
    )
    assert lone["primitive_flops"] < 0.7 * pair["primitive_flops"]


def test_the_ir_round_trips_and_is_verified(capsys, tmp_path):
    done = call(opt.main, capsys, "--triple=1,1,2", "--pass-pipeline=lower-axis-priority")
    assert "centres 3" in done.stdout and " lone " in done.stdout
    (path := tmp_path / "in.mlir").write_text(done.stdout)
    assert call(opt.main, capsys, path, "--verify-numerics=both").stdout == done.stdout
    path.write_text(done.stdout.replace("centres 3", ""))
    assert_one_line_error(call(opt.main, capsys, path), "lone")
    assert "centres 2" in call(opt.main, capsys, "--metric=2,1").stdout


def test_the_cuda_source(monkeypatch):
    auxmol, backend = with_shells(2), open_host("default", True)
    (group,) = fitting_columns(auxmol, np.zeros(3)).groups
    lone = KernelClass.from_name("2020pq")
    monkeypatch.setattr(type(group.kind), "against", lambda *_: lone)
    block = backend.integrals(group, group, 0).reshape(3, 3, 5, 5).transpose(0, 2, 1, 3)
    norms = fitting_columns(auxmol, np.zeros(3)).factors
    assert_close(block.reshape(15, 15) * np.outer(norms, norms), auxmol.intor("int2c2e"), 1e-11)


def test_refusals():
    for arguments, cause in [
        ((molecule(), with_shells(0), "s8"), "aosym"),
        ((molecule(), with_shells(0, cart=True)), "Cartesian"),
        ((molecule(), with_shells(7)), "limit"),
        ((molecule(), "no-such-basis"), "no-such-basis"),
        ((molecule(), None), "Mole"),
    ]:
        with pytest.raises(rcgc.Error, match=cause):
            rcgc.eri3c(*arguments)


@pytest.mark.parametrize("exponent", [1e16, 0.7])
def test_point_charges(exponent):
    mol, points = molecule(), np.random.default_rng(0).uniform(-3, 3, (5, 3))
    charges = gto.fakemol_for_charges(points, exponent)
    assert_close(rcgc.eri3c(mol, charges), df.incore.aux_e2(mol, charges), 1e-11)
