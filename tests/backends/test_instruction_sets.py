"""Vector code for CPUs other than this one."""

import platform

import numpy as np
import pytest
from pyscf import dft, gto

import rcgc
from rcgc.backends.cpu.toolchain import FLAGS, find_toolchain
from rcgc.backends.kernels.store import COMMON, COMMON_SINGLE, Recipe
from rcgc.dialects.boys_table import table_rows
from rcgc.engine.pairs.basis import read_basis
from rcgc.engine.pairs.shell_pairs import build_pairs
from rcgc.plugin import kernels_in
from support import FOUR_SHELLS, assert_close, four_shells, random_density, reference_jk, run, swept

RECIPE = Recipe("c", "default", True)
pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="cross-builds from x86")


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_avx512_builds(compiler, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    for name in ("2110", "2110s", "1100ab", "1000abh", "1000abm", COMMON, COMMON_SINGLE):
        find_toolchain("avx512").build(RECIPE.source(name), tmp_path)
        assert "%zmm" in run("objdump", "-d", tmp_path / "kernel.so").stdout


def c_array(name, values):
    return f"static const double {name}[] = {{{', '.join(v.hex() for v in np.ravel(values))}}};"


@pytest.mark.needs("qemu-aarch64", "aarch64-linux-gnu-gcc")
def test_neon_under_emulation(tmp_path):
    mol = four_shells((2, 1, 1, 0))
    basis, module = read_basis(mol, True), rcgc.compile_quartet((2, 1, 1, 0), "c").module
    table = kernels_in(module)[0].boys_function.table.data
    lines = [
        "#include <stdio.h>",
        "extern const class_kernel rcgc_kernel;",
        c_array("rows", table_rows(table, False)),
    ]
    for name, first in (("bra", 0), ("ket", 2)):
        wanted = np.zeros((4, 4), bool)
        wanted[first, first + 1] = True
        (group,) = build_pairs(basis, wanted=wanted | wanted.T)
        (count, stride), (one, other) = group.primitives.shape, group.kind.sizes
        separation = ", ".join(x.hex() for x in group.pairs["separation"][0])
        lines += [
            c_array(f"{name}_primitives", group.primitives),
            f"static const shell_pair {name}_pair = {{{{{separation}}}, 1, 0, {count}}};",
            f"static const pair_group {name} = {{&{name}_pair, {name}_primitives, 1, 0, 0,",
            f"  {one}, {other}, 1, 1, {stride}, {count}}};",
        ]
    lines += [
        "int main(void) { double out[45];",
        "  const loaded_class loaded = {&rcgc_kernel, rows};",
        "  rcgc_store(&loaded, &bra, &ket, 0, out);",
        '  for (int i = 0; i < 45; i++) printf("%.17g ", out[i]); }',
    ]
    (tmp_path / "main.c").write_text("\n".join([RECIPE.source(COMMON), *lines]))
    (tmp_path / "kernel.c").write_text(RECIPE.source("2110"))
    built = run("aarch64-linux-gnu-gcc", *FLAGS, "-static", "main.c", "kernel.c", cwd=tmp_path)
    assert built.returncode == 0, built.stderr
    found = np.array(run("qemu-aarch64", tmp_path / "a.out").stdout.split(), float)
    norms = np.einsum("a,b,c,d", *np.split(basis.norms, mol.ao_loc[1:-1]))
    assert_close(
        found.reshape(norms.shape) * norms, mol.intor("int2e", shls_slice=FOUR_SHELLS), 1e-12
    )


@pytest.mark.parametrize("compiler", swept(["clang", "gcc -DLANES=2", "gcc -DLANES=8"], "clang"))
def test_fp32_stores_and_the_grid_at_every_width(compiler, monkeypatch, fp32_for_any_size):
    monkeypatch.setenv("CC", compiler)
    atoms = [("He", at) for at in np.random.default_rng(0).uniform(0, 6, (7, 3))]
    mol = gto.M(atom=atoms, basis=[[0, [3.0, 0.4], [0.6, 0.7]], [1, [0.9, 1]]], verbose=0)
    dm, engine = 1e-3 * random_density(mol), rcgc.JKEngine(mol, "cpu", max_memory=50)
    for _ in range(2):
        assert_close(engine.get_jk(dm), reference_jk(mol, dm), 1e-10)
    assert engine._prepared().pairs.single.any() and engine._pairs.stored_bytes
    assert_close(rcgc.eri(mol, aosym="s8"), mol.intor("int2e", aosym="s8"), 1e-12)
    plain = dft.RKS(mol)
    plain.grids.level, guess = 0, np.eye(mol.nao)
    found, expected = (
        mf._numint.nr_rks(mol, mf.grids, "pbe", guess)
        for mf in (rcgc.accelerate(plain, "cpu"), plain)
    )
    assert_close(found[2], expected[2], 1e-9)
