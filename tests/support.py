"""Molecules, references and helpers that several test files share."""

import subprocess
from pathlib import Path

import numpy as np
from pyscf import gto, scf

ROOT = Path(__file__).resolve().parent.parent
MOLECULES = ROOT / "examples" / "molecules"
WATER = MOLECULES / "water.xyz"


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


def assert_close(found, expected, tolerance):
    assert np.shape(found) == np.shape(expected)
    assert np.abs(np.asarray(found) - np.asarray(expected)).max() <= tolerance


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
