"""`rcgc scf`, and the files that it reads."""

import json

import numpy as np
import pyscf
import pytest
from pyscf import dft, gto, scf

import rcgc
from rcgc.commands.main import main
from rcgc.formats.molecule import load_molecule
from rcgc.formats.xyz import GeometryFlags, read_geometry
from support import MOLECULES, WATER, assert_close, assert_one_line_error, call, molecule

CLEAN = "3\nwater\nO 0.0 0.0 0.1173\nH 0.0 0.7572 -0.4692\nH 0.0 -0.7572 -0.4692\n"


@pytest.fixture
def command(capsys):
    return lambda *arguments: call(main, capsys, "scf", *arguments)


def energy_of(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["energy"]


def reference(mf):
    return pytest.approx(mf.run(conv_tol=1e-11).e_tot, abs=1e-9, rel=0)


def test_prints_each_iteration_and_the_energy(command):
    lines = command(WATER, "--basis", "CC-pVDZ").stdout.splitlines()
    assert [line.split()[0] for line in lines[2:6]] == ["1", "2", "3", "4"]
    assert float(lines[-1].split()[2]) == reference(scf.RHF(molecule()))


def test_the_dipole_and_the_spin(command):
    plain = scf.UHF(molecule(basis="6-31g", spin=2)).run(conv_tol=1e-11)
    done = command(WATER, "--basis", "6-31g", "--spin", "2", "--json")
    result = json.loads(done.stdout)
    assert_close(result["dipole"], plain.dip_moment(verbose=0), 1e-4)
    assert_close(result["spin_squared"], plain.spin_square()[0], 1e-5)
    assert f"<S^2>: {result['spin_squared']:.4f} (a pure state has 2)" in done.stderr
    assert "S^2" not in (closed := command(WATER, "--basis", "6-31g").stdout) and "Dipole" in closed


@pytest.mark.parametrize(
    ("flags", "make"),
    [
        (["--charge", "1"], lambda: scf.UHF(molecule(basis="6-31g*", charge=1, spin=1))),
        (["--spin", "2"], lambda: scf.UHF(molecule(basis="6-31g*", spin=2))),
        (["--xc", "B3LYP"], lambda: dft.RKS(molecule(basis="6-31g*"), xc="b3lyp")),
        (["--cart", "--threads", "1"], lambda: scf.RHF(molecule(basis="6-31g*", cart=True))),
        (["--unit", "Bohr"], lambda: scf.RHF(molecule(basis="6-31g*", unit="bohr"))),
    ],
)
def test_options(command, flags, make):
    assert energy_of(command(WATER, "--basis", "6-31G*", "--json", *flags)) == reference(make())


def test_gradient(command):
    found = json.loads(command(WATER, "--basis", "6-31g", "--gradient", "--json").stdout)
    expected = scf.RHF(molecule(basis="6-31g")).run(conv_tol=1e-10).nuc_grad_method().kernel()
    assert_close(found["gradient"], expected, 1e-8)


def test_frequencies(command, tmp_path):
    from pyscf.hessian import thermo

    # Linear water is a saddle point, so two of its modes are imaginary.
    (path := tmp_path / "linear.xyz").write_text("O 0 0 0\nH 0 0 0.95\nH 0 0 -0.95\n")
    done = command(path, "--basis", "6-31g", "--frequencies", "--json")
    mf = scf.RHF(pyscf.M(atom=path.read_text(), basis="6-31g", verbose=0)).run(conv_tol=1e-10)
    expected = thermo.harmonic_analysis(mf.mol, mf.Hessian().kernel())["freq_wavenumber"]
    assert_close(json.loads(done.stdout)["frequencies"], expected.real - expected.imag, 0.05)
    assert done.stderr.count("imaginary") == 2 and "Hessian 3/3" in done.stderr
    path.write_text("H 0 0 0\n")
    assert_one_line_error(command(path, "--basis", "6-31g", "--frequencies"), "both spins")


def test_dry_run_compiles_nothing_and_is_about_right(command, empty_cache, monkeypatch):
    flags = [MOLECULES / "water10.xyz", "--basis", "6-31g", "--dry-run", "--json", "--backend=cpu"]
    job = json.loads(command(*flags).stdout)
    assert (job["nao"], job["kernels_to_compile"], job["fits_in_memory"]) == (130, 6, True)
    assert not empty_cache.exists()
    engine = rcgc.JKEngine(molecule("water10", "6-31g"), "cpu")
    engine.get_jk(np.ones((130, 130)), with_j=False)
    actual = sum(work.quartets for work in engine._prepared().last_work.values())
    assert 0.7 < job["surviving_quartets"] / actual < 1.4
    assert json.loads(command(*flags).stdout)["kernels_to_compile"] == 0


def test_a_dry_run_counts_the_hessian(command):
    flags = [MOLECULES / "water20.xyz", "--basis=6-31g", "--dry-run", "--json", "--backend=cpu"]
    energy, hessian = (
        json.loads(command(*flags, *more).stdout) for more in ([], ["--frequencies"])
    )
    assert hessian["kernels"] > 3 * energy["kernels"]
    # PySCF's `make_h1` alone returns a matrix for each of the 180 coordinates.
    assert hessian["memory_per_rank_gb"] > energy["memory_per_rank_gb"] + 180 * 8e-9 * 260**2


@pytest.mark.parametrize("flags", [[], ["--xc=b3lyp"], ["--surrogate=fitted"]])
def test_a_dry_run_names_the_surrogate_of_the_real_one(command, flags):
    job = [MOLECULES / "water5.xyz", "--basis=6-31g", "--json", "--backend=cpu", *flags]
    real, dry = (json.loads(command(*job, *more).stdout) for more in ([], ["--dry-run"]))
    assert dry["surrogate"] == real["surrogate"]


def test_a_job_too_large_for_memory_is_refused(command, tmp_path):
    lines = (f"Ar {4 * x} {4 * y} {4 * z}\n" for x, y, z in np.ndindex(16, 16, 16))
    (tmp_path / "crystal.xyz").write_text("".join(lines))
    done = command(tmp_path / "crystal.xyz", "--basis", "aug-cc-pv5z", "--json", "--backend=cpu")
    assert done.returncode == 1 and "does not fit in memory" in done.stderr


def test_applies_the_ecp_of_a_basis_and_says_so(command, tmp_path):
    (tmp_path / "hi.xyz").write_text("I 0 0 0\nH 0 0 1.6\n")
    done = command(tmp_path / "hi.xyz", "--basis", "def2-SVP", "--json")
    mol = gto.M(atom="I 0 0 0; H 0 0 1.6", basis="def2-svp", ecp={"I": "def2-svp"}, verbose=0)
    assert energy_of(done) == reference(scf.RHF(mol))
    assert "I: the basis's ECP replaces 28 core electrons" in done.stderr


def test_restarts_after_not_converging(command, tmp_path):
    flags = [WATER, "--basis", "6-31g", "--json", "--checkpoint", tmp_path / "water.chk"]
    stopped = command(*flags, "--max-cycle", "4")
    assert stopped.returncode == 3 and not json.loads(stopped.stdout)["converged"]
    assert energy_of(command(*flags)) == reference(scf.RHF(molecule(basis="6-31g")))
    assert json.loads(command(*flags).stdout)["iterations"] <= 2
    assert_one_line_error(command(*flags, "--basis", "sto-3g"), "another basis")


def test_never_overwrites_another_file_with_a_checkpoint(command, tmp_path):
    (tmp_path / "notes").write_text("mine")
    done = command(WATER, "--basis", "sto-3g", "--checkpoint", tmp_path / "notes")
    assert_one_line_error(done, "not an rcgc checkpoint")
    assert (tmp_path / "notes").read_text() == "mine"


SAVED_FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "utf-32 without a mark": CLEAN.encode("utf-32-le"),
    "shift-jis": CLEAN.replace("water", "\u6c34\u5206\u5b50").encode("shift-jis"),
    "padding": CLEAN.encode() + b"\x1a" + b"\0" * 300,
    "pasted": CLEAN.replace("-", "\N{MINUS SIGN}").replace(" ", "\N{NO-BREAK SPACE}").encode(),
    "crcrlf": CLEAN.replace("\n", "\r\r\n").encode(),
    "latin-1": CLEAN.replace("water", "0.96 \xc5 \x85 104\xb0").encode("latin-1"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(" ", "\t").encode(),
    "blank lines": ("\n" + CLEAN.replace("\nH", "\n\nH") + "\n \n").encode(),
    "empty comment": CLEAN.replace("water", "").encode(),
    "no comment": CLEAN.replace("water\n", "").encode(),
    "comment like an atom": CLEAN.replace("water", "C 1 2 3").encode(),
    "lower case": CLEAN.lower().encode(),
    "atomic numbers": CLEAN.replace("O ", "8 ").replace("H ", "1 ").encode(),
    "labels": CLEAN.replace("O ", "O12 ").replace("H ", "H_1a ").encode(),
    "fortran": CLEAN.replace("0.1173", "1.173D-01").encode(),
    "extra columns": CLEAN.replace("2\n", "2 0.41 q\n").encode(),
    "no header": CLEAN.split("\n", 2)[2].encode(),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_xyz_as_people_save_it(form, tmp_path):
    (tmp_path / "water.xyz").write_bytes(SAVED_FORMS[form])
    atoms = read_geometry(tmp_path / "water.xyz", GeometryFlags()).atoms
    assert [atom[:2] for atom in atoms] == [
        ("O", (0, 0, 0.1173)),
        ("H", (0, 0.7572, -0.4692)),
        ("H", (0, -0.7572, -0.4692)),
    ]


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        (CLEAN.replace("3\n", "4\n", 1), [], "line 1: the atom count is 4, but 3"),
        (CLEAN.replace("3\n", "2\n", 1), [], "line 1: the atom count is 2, but 3"),
        (CLEAN * 2, [], "line 6: a second frame"),
        (CLEAN.replace("-0.7572", "0.7572"), [], "lines 4 and 5: H and H coincide"),
        (CLEAN.replace("O ", "Qq "), [], "line 3: 'Qq' is not an element"),
        (CLEAN.replace("O ", "Og "), [], "line 3: basis sto-3g has no Og"),
        (CLEAN.replace("0.1173", "nan"), [], "line 3: the coordinate 'nan'"),
        (CLEAN.replace("0.1173", "0,1173"), [], "line 3: the coordinate '0,1173'"),
        (CLEAN.replace("0.1173", "__import__('os').abort()"), [], "not a finite number"),
        (CLEAN.replace(" 0.1173", ""), [], "line 3: expected an element and three"),
        ("", [], "is empty"),
        (CLEAN, ["--spin", "1"], "10 electrons, which cannot have spin 1"),
        (CLEAN, ["--charge", "11"], "leaves -1 electrons"),
        (CLEAN, ["--charge", "-10"], "need 10 orbitals"),
        (CLEAN, ["--basis", "cc-pvxz"], "neither a file nor a name"),
        (CLEAN, ["--basis", "O S\n1+1 1"], "neither a file nor a name"),
        (CLEAN, ["--xc", "b4lyp"], "not a functional"),
        (CLEAN, ["--threads", "0"], "not a positive int"),
        (CLEAN, ["--pipeline", "fuse"], "unknown pass"),
    ],
)
def test_bad_input(command, tmp_path, text, flags, cause):
    (tmp_path / "in.xyz").write_text(text)
    assert_one_line_error(command(tmp_path / "in.xyz", "--basis", "sto-3g", *flags), cause)


NWCHEM = """# STO-3G
BASIS "ao basis" PRINT
H    S
      3.42525091             0.15432897
      0.62391373             0.53532814
      0.16885540             0.44463454
o    s
    130.7093200              0.15432897
     23.8088610              0.53532814
      6.4436083              0.44463454
O    SP
      5.0331513             -0.09996723             0.15591627
      1.1695961              0.39951283             0.60768372
      0.3803890              0.70011547             0.39195739
END
"""
GAUSSIAN = """! STO-3G
H     0
S    3   1.00
      0.342525091D+01        0.15432897
      0.62391373             0.53532814
      0.16885540             0.44463454
****
O     0
S    3   1.00
    130.7093200              0.15432897
     23.8088610              0.53532814
      6.4436083              0.44463454
SP   3   1.00
      5.0331513             -0.09996723             0.15591627
      1.1695961              0.39951283             0.60768372
      0.3803890              0.70011547             0.39195739
****
"""


@pytest.mark.parametrize("text", [NWCHEM, GAUSSIAN], ids=["nwchem", "gaussian"])
def test_basis_files(command, tmp_path, text):
    path = tmp_path / "basis.txt"
    path.write_text(text)
    found = energy_of(command(WATER, "--basis", path, "--json"))
    assert found == reference(scf.RHF(molecule(basis="sto-3g")))
    path.write_text(text.replace("0.62391373", "__import__('os').abort()"))
    assert_one_line_error(command(WATER, "--basis", path), "basis.txt, line")


def test_potentials_in_basis_files(tmp_path):
    nwchem = "ECP\nO nelec 2\nO ul\n1 9.3 6.0\nO S\n2 8.7 38.4\n0 1.5 2.5\nEND\n"
    gaussian = (
        "O 0\nO-ECP 1 2\np potential\n1\n1 9.3 6.0\ns-p potential\n2\n2 8.7 38.4\n0 1.5 2.5\n"
    )
    expected = gto.basis.parse_ecp(nwchem.removeprefix("ECP\n"), "O")
    for text in (NWCHEM + nwchem, GAUSSIAN + gaussian):
        (tmp_path / "basis").write_text(text)
        mol = load_molecule(WATER, tmp_path / "basis", None, None, None, None)
        assert mol.ecp == {"O": expected}
