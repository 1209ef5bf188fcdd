"""The Boys function and the digestion, as passes, plug-ins and parts of a profile."""

import csv
import io
import re
import shlex
from pathlib import Path

import pytest

import rcgc
from rcgc.testing import assert_preserves_numbers
from support import (
    ROOT,
    assert_close,
    assert_one_line_error,
    check_jk,
    molecule,
    random_density,
    reference_jk,
    run,
    swept,
)

EXAMPLES = {"boys-polynomials": "boys_polynomials.py", "digest-by-ket": "digest_by_ket.py"}


def example(name):
    return ROOT / "examples" / EXAMPLES[name]


def small_molecule():
    return molecule(basis={"O": [[0, [5.0, 0.4], [0.7, 0.7]], [1, [0.9, 1]]], "H": "sto-3g"})


@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
def test_the_examples_give_pyscfs_matrices(backend):
    for name in EXAMPLES:
        assert len(example(name).read_text().splitlines()) <= 80
        rcgc.load_pass_plugin(example(name))
    pipeline = "default,boys-polynomials,digest-by-ket{rows=2}"
    check_jk(small_molecule(), backend=backend, pipeline=pipeline)


@pytest.mark.sweep
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_pass_the_gate_in_every_kind(name):
    rcgc.load_pass_plugin(example(name))
    assert_preserves_numbers((2, 1, 0, 0), f"default,{name}")


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("boys-polynomials", "else 7", "else 4", "wrong Boys function: at T ="),
        ("boys-polynomials", "3 if is_single", "1 if is_single", "fp32 kernel"),
        ("boys-polynomials", "scale * rho", "scale * width", "wrong Boys function"),
        ("boys-polynomials", "(1 / limit)", "(0.5 / limit)", "a row that its table lacks"),
        ("boys-polynomials", "(unit.boys_order,", "(unit.boys_order + 1,", "not to 4"),
        ("boys-polynomials", "coefficients, distance", "coefficients, row", "has a row where"),
        ("digest-by-ket", "== matrix]", "== matrix][:3]", "wrong digestion: K_bc[0, 0]"),
        ("digest-by-ket", '("J", "K")', '("J", "K", "J")', "wrong digestion: J_ab[0, 0]"),
        ("digest-by-ket", "digest.sizes", 'digest.sizes | {"d": 2}', "reaches outside"),
        ("digest-by-ket", " if each.matrix == matrix", "", "here takes"),
    ],
)
def test_the_gate_catches_a_wrong_version(name, old, new, cause, rcgc_opt):
    text = example(name).read_text()
    assert old in text
    Path("wrong.py").write_text(text.replace(old, new))
    flags = "--load-pass-plugin=wrong.py", f"-pdefault,{name}", "--reproducer=again.mlir"
    done = rcgc_opt("--quartet=1,1,1,0", "--verify-numerics", *flags)
    assert_one_line_error(done, f"pass {name}", cause)


def test_the_engine_refuses_a_wrong_digestion():
    wrong = example("digest-by-ket").read_text().replace("== matrix]", "== matrix][1:]")
    Path("wrong.py").write_text(wrong)
    rcgc.load_pass_plugin("wrong.py")
    with pytest.raises(rcgc.Error, match="wrong digestion"):
        rcgc.JKEngine(small_molecule(), "cpu", pipeline="default,digest-by-ket")


def test_stored_blocks_get_the_pipelines_digestion():
    from rcgc.backends.kernels.store import Recipe

    pipeline = "default,lower-digest{walk=matrix order=lkji blocks=2,0,2,0}"
    own, usual = (
        Recipe("c", p, True).source_for_cache("1111-stored") for p in (pipeline, "default")
    )
    assert "int c = 0" not in own and "v_K_bc" in own and own != usual
    mol = small_molecule()
    engine = rcgc.JKEngine(mol, "cpu", pipeline=pipeline, max_memory=50)
    for seed in range(2):
        dm = random_density(mol, seed)
        assert_close(engine.get_jk(dm), reference_jk(mol, dm), 1e-11)
    assert engine._pairs.stored_bytes


@pytest.mark.parametrize("name", swept(EXAMPLES, "boys-polynomials"))
def test_the_examples_reports_as_written(name, command, monkeypatch):
    written = re.search(r"rcgc (report.*?)\n\"\"\"", example(name).read_text(), re.DOTALL)[1]
    Path("examples").symlink_to(ROOT / "examples")
    done = command(*shlex.split(written.replace("\\\n", " ")), "-o", "-")
    assert done.returncode == 0, done.stderr
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    stages = ("boys", "vrr", "hrr", "digest")
    for pipeline in ("default", f"default,{name}"):
        *classes, whole = (row for row in rows if row["pipeline"] == pipeline)
        assert whole["quartet"] == "all" and len(classes) == 6 and float(whole["speedup"]) > 0
        assert all(float(whole[stage]) > 0 for stage in stages)
        assert abs(sum(float(whole[column]) for column in (*stages, "rest")) - 100) < 0.5
        assert sum(int(row["quartets"]) for row in classes) == int(whole["quartets"])
        # A class of s shells has no HRR to be caught in.
        assert [float(row["hrr"]) for row in classes if row["quartet"] == "0,0,0,0"] == [0]


@pytest.mark.parametrize("target", ["c", "cuda"])
def test_every_pass_that_runs_is_in_the_dumps(target, rcgc_opt):
    done = rcgc_opt("--quartet=1,1,0,0", "-t", target, "--print-ir-after-all")
    placing = ["legalize-tier"] * (target == "cuda")
    ran = ["lower-axis-priority", "lower-hrr", *placing, "lower-boys", "lower-digest"]
    assert re.findall(r"IR after (\S+)", done.stderr) == ran
    assert rcgc_opt("--quartet=1,1,0,0", "-t", target, "-p", ",".join(ran)).stdout == done.stdout


def test_stored_ir_keeps_its_target(rcgc_opt):
    rcgc_opt("--quartet=2,1,1,1", "--arch=sm_90", "--max-registers=128", "-o", "in.mlir")
    assert "#recurrence.target<cuda sm_90, 128 registers>" in Path("in.mlir").read_text()
    direct = rcgc_opt("--quartet=2,1,1,1", "--arch=sm_90", "--max-registers=128", "-pdefault")
    assert rcgc_opt("in.mlir", "-pdefault").stdout == direct.stdout
    assert "target" not in rcgc_opt("in.mlir", "-tc", "--print-ir-after=lower-boys").stderr


def test_a_phase_stands_for_its_passes(rcgc_opt):
    def passes(pipeline):
        said = rcgc_opt("--quartet=1,0,0,0", "-p", pipeline, "--dump-pass-pipeline").stderr
        return re.findall(r"[(,]([\w-]+)", re.sub(r"\{.*?\}", "", said))

    assert passes("paper{without=place}") == [
        "lower-axis-priority",
        "schedule-dsa",
        "fuse-spherical",
    ]
    ordered = passes("default{schedule=schedule-axis-major}")
    assert [name for name in ordered if name.startswith("schedule")] == ["schedule-axis-major"]


def test_a_product_may_stand_in_a_vrr_and_is_checked(rcgc_opt):
    text = rcgc_opt("--quartet=1,0,0,0", "-plower-axis-priority").stdout
    line = next(each for each in text.splitlines() if "vrr_step <1 0 0" in each)

    def with_product(weight):
        lines = [
            "%ab = recurrence.multiply <ab> (%e000_f000_m0, %e000_f000_m1)",
            "%ba = recurrence.multiply <ba> (%e000_f000_m1, %e000_f000_m0)",
            "%e100_f000_m0 = recurrence.combine <x> for #recurrence.vertex<1 0 0 | 0 0 0, m 0>",
            f"<1 PA_x, 1 WP_x, 1, {weight}> (%e000_f000_m0, %e000_f000_m1, %ab, %ba)",
        ]
        Path("in.mlir").write_text(text.replace(line, "\n".join(lines)))
        passes = "-pschedule-dsa,hoist-factors,share-products,rematerialize,schedule-search"
        return rcgc_opt("in.mlir", passes, "--verify-numerics=both", "--stats")

    assert re.search(r"primitive_flops +16\n", with_product(-1).stdout)
    assert_one_line_error(with_product(-2), "changed the integrals")


def test_the_counts_see_both_stages():
    stats = rcgc.compile_quartet((1, 1, 1, 0), "c", "lower-digest{walk=contraction}").stats
    # Each of six contractions multiplies and adds each of 27 integrals.
    assert stats["digest_flops"] == 6 * 2 * 27
    cheaper, dearer = (
        rcgc.compile_quartet((1, 1, 1, 0), "c", f"lower-boys{{degree={degree} scheme=horner}}")
        for degree in (5, 6)
    )
    assert dearer.stats["boys_flops"] - cheaper.stats["boys_flops"] == 2 * 2


def test_only_estrins_scheme_squares_the_argument():
    horner, estrin = (
        rcgc.compile_quartet((1, 0, 0, 0), "c", f"lower-boys{{scheme={scheme}}}")
        for scheme in ("horner", "estrin")
    )
    assert "d_squared" in estrin.ir and "d_squared" not in horner.ir
    assert estrin.stats["boys_flops"] == horner.stats["boys_flops"] + 1


@pytest.mark.parametrize(("target", "name"), [("c", 'a "b".c'), ("cuda", "a.cu")])
def test_code_points_at_its_ops(target, name, rcgc_opt):
    assert (
        rcgc_opt("--quartet=2,1,0,0", "-pdefault", "-t", target, "-g", "-o", name).returncode == 0
    )
    code, ir = (Path(path).read_text().splitlines() for path in (name, f"{name}.mlir"))
    ops = set()
    for place, line in enumerate(code):
        if found := re.fullmatch(r'#line (\d+) "(.*)"', line):
            number, statement = int(found[1]), code[place + 1]
            if not found[2].endswith(".mlir"):
                assert number == place + 2
                continue
            ops.add(re.search(r"recurrence\.(\w+)", ir[number - 1])[1])
            if variable := re.match(r" *const real (?:v_)?([a-z]+)", statement, re.IGNORECASE):
                assert f"%{variable[1]}" in ir[number - 1].replace("%v", "%")
    assert {"vrr_step", "hrr_step", "column", "multiply", "add"} <= ops
    assert_one_line_error(rcgc_opt("--quartet=1,0,0,0", "-t", target, "-g"), "-o FILE")


def test_a_library_points_at_its_ir(command, monkeypatch):
    assert command("build", "--target=cpu", "--lmax=0", "-g", "-o", "kernels").returncode == 0
    (ir,) = Path("kernels").glob("rcgc_0000.*.mlir")
    listing = run("objdump", "-dl", "kernels/rcgc_0000.so").stdout
    numbers = {int(n) for n in re.findall(rf"{ir.name}:(\d+)", listing)}
    assert any("multiply" in ir.read_text().splitlines()[number - 1] for number in numbers)
    monkeypatch.setenv("RCGC_KERNEL_LIBRARY", "kernels")
    monkeypatch.setenv("CC", "none")
    check_jk(molecule(basis={"O": [[0, [1.0, 1]]], "H": "sto-3g"}), backend="cpu")
