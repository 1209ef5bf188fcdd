"""The rcgc-opt command."""

import ctypes
import json

import pytest

from rcgc.commands.opt import main
from support import assert_one_line_error, call, run


@pytest.fixture
def opt(capsys):
    return lambda *arguments: call(main, capsys, *arguments)


def test_three_spellings_of_a_pipeline(opt):
    passes = "lower-axis-priority,schedule-dsa,fuse-spherical,legalize-tier,allocate-slots"
    spellings = [passes, f"builtin.module({passes.replace(',', ', ')})", "paper"]
    outputs = {opt("--quartet", "1,1,1,0", f"--pass-pipeline={text}").stdout for text in spellings}
    assert len(outputs) == 1 and "vrr_step" in outputs.pop()


def test_stats(opt):
    counts = json.loads(opt("--quartet", "1,1,1,1", "-p", "paper", "--stats=json").stdout)
    assert (counts["vrr_nodes"], counts["accumulators"], counts["tier"]) == (176, 81, 1)
    assert {"peak_live", "flops", "slots", "slots_unpacked"} <= set(counts)
    assert "vrr_nodes" in opt("--stats", "--quartet", "1,0,0,0").stdout


def test_pipes_and_plain_xdsl_opt(opt):
    text = opt("--quartet", "2,1,1,0").stdout
    expected = opt("--quartet", "2,1,1,0", "-p", "fuse-spherical").stdout
    for tool in ("rcgc-opt", "xdsl-opt"):
        assert run(tool, "-p", "fuse-spherical", input=text).stdout.strip() == expected.strip()


def test_edited_ir_compiles_to_the_edited_kernel(opt, tmp_path):
    text = opt("--quartet", "2,0,0,0", "-p", "lower-axis-priority").stdout
    old = "<1 0 1 | 0 0 0, m 0> bra z (%e100_f000_m0, %e100_f000_m1)"
    new = "<1 0 1 | 0 0 0, m 0> bra x (%e001_f000_m0, %e001_f000_m1)"
    (tmp_path / "edited.mlir").write_text(text.replace(old, new))
    opt(tmp_path / "edited.mlir", "-t", "c", "-o", tmp_path / "edited.c")
    source = (tmp_path / "edited.c").read_text()
    assert "e101_f000_m0 = out.from[3] + g.PA_x * e001_f000_m0 + g.WP_x * e001_f000_m1;" in source
    assert run("cc", "-shared", "-fPIC", "edited.c", "-o", "k.so", cwd=tmp_path).returncode == 0
    assert ctypes.c_int.in_dll(ctypes.CDLL(tmp_path / "k.so"), "rcgc_kernel").value == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--quartet", "1,0,0,0", "-p", "schedule-das"], "did you mean schedule-dsa?"),
        (["--quartet", "1,0,0,0", "-p", "schedule-dsa{way=up}"], "no option 'way'"),
        (["--quartet", "1,0,0,0", "-p", "lower-axis-priority{rule=best}"], "one of paper,"),
        (["--quartet", "1,0,0,0", "-p", "factorize-vrr{above=many}"], "factorize-vrr"),
        (["--quartet", "1,0,0,0", "-p", "lower-hrr{"], "cannot parse the pipeline"),
        (["--quartet", "1,0,0,0", "-p", "schedule-dsa"], "run lower-axis-priority before"),
        (["--quartet", "1,0,0,0", "-t", "fortran"], "invalid choice"),
        (["--quartet", "1,0,0,0", "-t", "c{"], "cannot parse"),
        (["--quartet", "1,0,0,0", "-o", "/missing/folder/out.c"], "cannot write"),
        (["--quartet", "-1,0,0,0"], "-1 is outside"),
        (["--quartet", "99,0,0,0"], "99 is outside"),
        (["--quartet", "1,1"], "four integers"),
        (["missing.mlir"], "cannot read missing.mlir"),
        (["--no-such-flag"], "unrecognized"),
    ],
)
def test_bad_arguments(opt, arguments, cause):
    assert_one_line_error(opt(*arguments), cause)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\n\nrecurrence.kernel <1, 2 {", "in.mlir:3:"),
        (b"recurrence.nonsense", "in.mlir:1:"),
        (b"recurrence.kernel <0, 0, 0, 0> {}", "in.mlir"),
        (b"%0 = recurrence.factor_step <1 | 0, k 0> bra (%1)", "in.mlir"),
        (b"\x00\xff\xfe\x01", "in.mlir"),
        (b"builtin.module {}", "recurrence.kernel"),
    ],
)
def test_malformed_ir_leaves_the_output_alone(opt, tmp_path, content, cause):
    (tmp_path / "in.mlir").write_bytes(content)
    (tmp_path / "out.c").write_text("kept")
    assert_one_line_error(opt(tmp_path / "in.mlir", "-t", "c", "-o", tmp_path / "out.c"), cause)
    assert (tmp_path / "out.c").read_text() == "kept"


def test_split_input_with_diagnostics(opt, tmp_path):
    good = opt("--quartet", "0,0,0,0").stdout
    (tmp_path / "in.mlir").write_text(f"{good}// -----\n{good.replace('hrr ket', 'hrr bra')}")
    done = opt(tmp_path / "in.mlir", "--split-input-file", "--verify-diagnostics")
    assert done.returncode == 0
    assert done.stdout.startswith(good) and "needs a span on the bra" in done.stdout
