"""Molecules, references and helpers that several test files share."""

import contextlib
import ctypes
import os
import shlex
import subprocess
import sys
import textwrap
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from pyscf import ao2mo, gto, lib, scf

import rcgc

ROOT = Path(__file__).resolve().parent.parent
MOLECULES = ROOT / "examples" / "molecules"
WATER = MOLECULES / "water.xyz"


def swept(values, *long_ones):
    """Parameters of a test, of which the long ones run only in `make sweep`."""
    assert all(each in values for each in long_ones)
    return [
        pytest.param(each, marks=pytest.mark.sweep) if each in long_ones else each
        for each in values
    ]


def molecule(name="water", basis="cc-pvdz", **options):
    return gto.M(atom=str(MOLECULES / f"{name}.xyz"), basis=basis, verbose=0, **options)


def hydroxyl(basis="cc-pvdz"):
    return gto.M(atom="O 0 0 0; H 0.1 0.2 0.95", basis=basis, spin=1, verbose=0)


def four_shells(quartet, shells=None, cart=False):
    """A molecule whose four shells, one to an atom, are one class."""
    centres = [(0.0, 0.1, -0.2), (1.3, 0.9, 0.6), (-0.8, 1.4, 1.1), (0.7, -1.2, 1.6)]
    primitives = [[[2.1, 0.5], [0.8, 0.6]], [[0.7, 1.0]], [[1.7, 0.4], [0.6, 0.7]], [[0.9, 1.0]]]
    if shells is not None:
        centres = [shell.centre for shell in shells]
        primitives = [
            list(map(list, zip(s.exponents, s.coefficients, strict=True))) for s in shells
        ]
    return gto.M(
        atom=[(f"He{i}", centre) for i, centre in enumerate(centres)],
        basis={f"He{i}": [[l, *primitives[i]]] for i, l in enumerate(quartet)},
        unit="bohr",
        cart=cart,
        verbose=0,
    )


FOUR_SHELLS = (0, 1, 1, 2, 2, 3, 3, 4)


def random_density(mol, seed=0, shape=(), symmetric=True):
    dm = np.random.default_rng(seed).uniform(-0.5, 0.5, (*shape, mol.nao, mol.nao))
    return dm + dm.swapaxes(-1, -2) if symmetric else dm


def reference_jk(mol, dm, hermi=1, omega=None):
    """PySCF's direct build, with no screening."""
    return scf.hf.get_jk(mol, dm, hermi, omega=omega)


def reference_hessian(mf):
    """PySCF's. Its solver can stop 1e-6 short, so it is run again on its own residual."""
    krylov, magnified = lib.krylov, 1e4

    def refined(product, right, **options):
        first = krylov(product, right, **options)
        residual = right - first - product(first).reshape(right.shape)
        return first + krylov(product, magnified * residual, **options) / magnified

    with mock.patch.object(lib, "krylov", refined):
        return mf.Hessian().kernel()


def assert_close(found, expected, tolerance):
    assert np.shape(found) == np.shape(expected)
    assert np.abs(np.asarray(found) - np.asarray(expected)).max() <= tolerance


def spy_on(monkeypatch, cls, *names):
    """A set that gains each of these methods' names when it is called."""
    called = set()

    def spy(name, plain):
        return lambda *given: called.add(name) or plain(*given)

    for name in names:
        monkeypatch.setattr(cls, name, spy(name, getattr(cls, name)))
    return called


def run(*command, **options):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)


def assert_one_line_error(done, *causes):
    assert done.returncode != 0
    assert len(done.stderr.strip().splitlines()) == 1, done.stderr
    for cause in causes:
        assert cause in done.stderr


def call(main, capsys, *arguments):
    """Run a command in this process, which saves its start-up."""
    try:
        status = main([str(argument) for argument in arguments])
    except SystemExit as stop:
        status = stop.code
    return subprocess.CompletedProcess(arguments, status, *capsys.readouterr())


def run_script(script, variables=None, launcher=(), timeout=900):
    """Run Python in a new process, which can import the tests' helpers, and expect success."""
    environment = os.environ | (variables or {})
    path = filter(None, [str(ROOT / "tests"), environment.get("PYTHONPATH")])
    environment["PYTHONPATH"] = os.pathsep.join(path)
    prelude = "import os, numpy as np, pytest, rcgc\nfrom pyscf import scf\nfrom support import *\n"
    command = [*launcher, sys.executable, "-c", prelude + textwrap.dedent(script)]
    done = run(*command, env=environment, timeout=timeout)
    assert done.returncode == 0 and "stand-in driver" not in done.stderr, done.stdout + done.stderr
    return done


def check_jk(mol, dm=None, **options):
    dm = random_density(mol) if dm is None else dm
    engine = rcgc.JKEngine(mol, **{"backend": "cpu", **options})
    assert_close(engine.get_jk(dm, hermi=0), reference_jk(mol, dm, hermi=0), 1e-10)
    return engine


@contextlib.contextmanager
def only_our_integrals():
    """Any four-centre integral that PySCF computes is then a failure."""
    refuse = mock.Mock(side_effect=AssertionError("PySCF computed two-electron integrals"))
    # Its C drivers are switched off. With a Python function patched, we would step aside.
    drivers = dict.fromkeys(("CVHFnr_direct_ex_drv", "CVHFnrs8_incore_drv"), refuse)
    direct, three_centre = scf._vhf.libcvhf.CVHFnr_direct_drv, scf._vhf._fpointer("int3c2e_sph")

    def only_for_fitting(integrals, *rest):
        is_fitted = ctypes.cast(integrals, ctypes.c_void_p).value == three_centre.value
        return direct(integrals, *rest) if is_fitted else refuse()

    with (
        mock.patch.multiple(scf._vhf.libcvhf, CVHFnr_direct_drv=only_for_fitting, **drivers),
        mock.patch.multiple(gto.moleintor.libcgto, GTOnr2e_fill_drv=refuse),
        mock.patch.multiple(ao2mo._ao2mo.libao2mo, AO2MOnr_e1fill_drv=refuse),
    ):
        yield


def converged(mf):
    mf.conv_tol = 1e-11
    mf.kernel()
    assert mf.converged
    return mf


def coarse(mf):
    mf.grids.level = 1
    return mf


def write_script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return str(path)


def spoiling_compiler(folder, command, edit):
    """A compiler that first changes each kernel's source by this command of sed."""
    spoil = (
        f"for file in kernel.c kernel.cu; do [ -e $file ] && sed -i {shlex.quote(edit)} $file; done"
    )
    return write_script(folder / "spoiling-compiler", f'{spoil}\nexec {command} "$@"')


def processes_with(variable):
    """Those that have `NAME=value` in their environment, as all descendants of one do."""
    found = []
    for path in Path("/proc").glob("[0-9]*/environ"):
        with contextlib.suppress(OSError):
            found += [path.parent.name] * (variable.encode() in path.read_bytes().split(b"\0"))
    return found


def wait_until(is_done, seconds=120):
    deadline = time.monotonic() + seconds
    while not is_done():
        assert time.monotonic() < deadline
        time.sleep(0.05)
