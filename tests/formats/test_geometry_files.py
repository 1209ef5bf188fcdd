"""Geometry files mean what they say. Energies are PySCF's."""

import json

import numpy as np
import pytest

from rcgc.commands.main import main
from rcgc.formats.xyz import GeometryFlags, read_geometry
from support import assert_one_line_error, call

OH, O2 = "O 0 0 0/H 0 0 0.97", "O 0 0 0/O 0 0 1.21"
POSITIONS = [(0, 0, 0.1173), (0, 0.7572, -0.4692), (0, -0.7572, -0.4692)]


def water(row, head="3/water/", tail=""):
    """`row` may use a row number n, the symbol e, its charge z, a partial charge q, and xyz."""
    rows = (
        row.format(n=n + 1, e=e, z=z, q=q, xyz="{:.4f} {:.4f} {:.4f}".format(*POSITIONS[n]))
        for n, (e, z, q) in enumerate([("O", 8, -0.8), ("H", 1, 0.4), ("H", 1, 0.4)])
    )
    return head + "/".join(rows) + tail


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "in.xyz").write_text(text.replace("/", "\n"))
        return tmp_path / "in.xyz"

    return save


@pytest.fixture
def scf(capsys, saved):
    return lambda text, *flags: call(main, capsys, "scf", saved(text), "--basis=sto-3g", *flags)


@pytest.mark.parametrize(
    ("text", "flags", "energy", "note"),
    [
        (f"2/-1 1/{OH}", [], -74.057399, "Charge: -1, from line 2"),
        (f"2/0 3/{O2}", [], -147.634049, "Unpaired electrons: 2, from line 2"),
        ("2 au//H 0 0 0/H 0 0 1.4", [], -1.116714, "Unit: bohr, from line 1"),
        ("2//F 9.0 0 0 0/H 1.0 0 0 0.92", [], -98.571100, "nuclear charges"),
        (f"-1 1/{OH}", [], -74.057399, "Charge: -1, from line 1"),
        (f"2/0 3/{O2}", ["--spin=0"], -147.551249, "--spin, which overrides line 2"),
        (f"2/charge=-1/{OH}", ["--charge=0"], -74.362669, "--charge, which overrides"),
    ],
)
def test_energy(scf, text, flags, energy, note):
    done = scf(text, "--json", *flags)
    assert json.loads(done.stdout)["energy"] == pytest.approx(energy, abs=1e-6)
    assert note in done.stderr


@pytest.mark.parametrize(
    ("comment", "charge", "spin", "unit"),
    [
        ("charge=-1 multiplicity=1", -1, 0, "angstrom"),
        ("Charge = +2, Multiplicity = 3", 2, 2, "angstrom"),
        ('energy=-75.3 total_charge="1.0" spin_multiplicity=2', 1, 1, "angstrom"),
        ("chrg: 1 uhf: 1", 1, 1, "angstrom"),
        ("charge \N{MINUS SIGN}1 mult 3 units=Bohr", -1, 2, "bohr"),
        ("1,2", 1, 1, "angstrom"),
        ("coordinates in a.u.", 0, None, "bohr"),
        ("hydroxyl (bohr)", 0, None, "bohr"),
        ("Energy = -74.36 a.u., Au cluster, charge transfer, doublet", 0, None, "angstrom"),
        ('Lattice="9 0 0 0 9 0 0 0 9" pbc="F F F"', 0, None, "angstrom"),
        ("spin=3 multiplicity=3", 0, 2, "angstrom"),
        ("17", 0, None, "angstrom"),
    ],
)
def test_comment_lines(saved, comment, charge, spin, unit):
    assert read_geometry(saved(f"2/{comment}/{OH}"), GeometryFlags())[1:4] == (charge, spin, unit)


QM9_TAIL = "/1671.4 3803.6 3907.7/O\tO/InChI=1S|H2O|h1H2\tInChI=1S|H2O|h1H2"
DIALECTS = {
    "extended": water("{e} {q} {xyz}", "3/Properties=species:S:1:q0:R:1:pos:R:3/"),
    "extended, element last": water("{xyz} {e}", "3/Properties=pos:R:3:species:S:1/"),
    "freeze flags": water("{e} -1 {xyz}"),
    "row numbers first": water("{n} {e} {xyz}"),
    "row numbers second": water("{e} {n} {xyz}"),
    "nuclear charges": water("{e} {z}.0 {xyz}"),
    "charges after": water("{e} {xyz} {q}"),
    "forces after": water("{e} {xyz} 0.01 {q} -0.02"),
    "qm9": water("{e}\t{xyz}\t1.2*^-6", "3/gdb 3\t799.58\t437.9/", QM9_TAIL),
    "tinker": water("{n} {e}W {xyz} 36 2 3", "3 water/"),
    "psi4": water("{e} {xyz}", "molecule h2o {/0 1/", "/units angstrom/symmetry c1/}"),
    "orca": water("{e} {xyz}", "* xyz 0 1/", "/*"),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects(saved, dialect):
    atoms = read_geometry(saved(DIALECTS[dialect]), GeometryFlags()).atoms
    assert [atom.symbol for atom in atoms] == ["O", "H", "H"]
    assert np.array_equal([atom.position for atom in atoms], POSITIONS)


def test_mathematica_exponents(saved):
    atoms = read_geometry(saved("1//He 0 0 1.2*^-6"), GeometryFlags()).atoms
    assert atoms[0].position == (0, 0, 1.2e-6)


GLYCINE = "3//N 0 0 0/CA 0 0 1.46/C 1.4 0 2.0"


@pytest.mark.parametrize(
    ("text", "cause", "flag"),
    [
        (water("{e} {xyz}", '3/pbc="T T T"/'), "line 2", "--ignore-cell"),
        (water("{e} {xyz}", '3/Lattice="9 0 0 0 9 0 0 0 9"/'), "line 2", "--ignore-cell"),
        (water("{n} {e} {xyz} 1", "3/9 9 9 90 90 90/"), "line 2", "--ignore-cell"),
        (water("{e} {xyz}", tail="/VEC1 9 0 0"), "line 6", "--ignore-cell"),
        (water("{e} {q} {xyz}"), "line 3", "--x-column 3"),
        (GLYCINE, "line 4", "--labels pdb"),
        (f"2/spin=2/{O2}", "line 2", "--spin 2"),
        (f"2/triplet oxygen/{O2}", "line 2", "--spin 2"),
        (f"2/-1/{OH}", "line 2", "--charge -1"),
        (f"2/charge=0.5/{OH}", "line 2", "--charge 0"),
        (f"2/charge=1 total_charge=-1/{OH}", "line 2", "--charge -1"),
        (f"2/units=nm/{OH}", "line 2", "--unit bohr"),
        (f"2/r = 0.97 bohr/{OH}", "line 2", "--unit bohr"),
        ("1/Properties=species:S:1:pos:R:3:initial_charges:R:1/Li 0 0 0 1", "line 2", "--charge 1"),
    ],
)
def test_doubt_is_refused_and_a_flag_settles_it(scf, text, cause, flag):
    assert_one_line_error(scf(text, "--dry-run"), cause, flag.split()[0])
    assert scf(text, "--dry-run", *flag.split()).returncode == 0


def test_calcium_and_the_alpha_carbon(saved):
    def second(text, **flags):
        return read_geometry(saved(text), GeometryFlags(**flags)).atoms[1].symbol

    assert second("O 0 0 0/CA 0 0 1.82") == second(GLYCINE, labels="element") == "Ca"
    assert second(GLYCINE, labels="pdb") == "C"


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("H 0 0 0/" * 100_000, [], "limit of 5,000"),
        ("H 0 0 0/" * 5000, [], "coincide"),
        ("".join(f"He {3 * i} 0 0/" for i in range(10_000)), ["--dry-run"], "limit of 5,000"),
        ("H 0 0 " + "1" * 50_000, [], "limit of 20,000 characters"),
        ("H 0 0 0." + "1" * 500, [], "limit of 100 digits"),
        ("/" * 400_000 + OH, [], "limit of 300,000"),
        (OH, ["--pipeline", "paper" + " " * 100_000], "limit of 10,000"),
        (OH, ["--pipeline", "split-sweeps{budget=-4}"], "budget is an integer from 1"),
        (OH, ["--tol", "13"], "--tol"),
        (OH, ["--tol", "nan"], "--tol"),
        (OH, ["--conv-tol", "10"], "--conv-tol"),
        (OH, ["--charge", "1" * 30], "--charge"),
        (OH, ["--spin", "1" * 30], "--spin"),
        (OH, ["--max-cycle", "1" * 30], "--max-cycle"),
        (OH, ["--xc", "scanl"], "Laplacian"),
        (OH, ["--xc", "mgga_x_br89"], "Laplacian"),
        (OH, ["--xc", "gga_x_lb"], "no energy"),
        (OH, ["--xc", "1e999*hf"], "coefficient"),
        (OH, ["--xc", ","], "not a functional"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_limits(scf, text, flags, cause):
    assert_one_line_error(scf(text, *flags), cause)
