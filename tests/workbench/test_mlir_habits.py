"""What a user of `mlir-opt` types and expects, and IR that is edited by hand."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from rcgc.formats.files import LARGEST_INPUT
from rcgc.plugin import ONE, Family, Term, Total, compile_function
from support import assert_one_line_error

START = "--quartet=1,1,0,0"
OPTIONS = """
from dataclasses import dataclass
from xdsl.passes import ModulePass

@dataclass(frozen=True)
class Mine(ModulePass):
    name = "mine"
    weight: float = 0.0
    file: str = ""

    def apply(self, ctx, module):
        print("GIVEN", repr(self.weight), repr(self.file))
"""


@pytest.mark.parametrize(
    "flags",
    [
        ["-p", "lower-axis-priority{rule=reuse}", "-p", "schedule-dsa"],
        ["--lower-axis-priority=rule=reuse", "--schedule-dsa"],
        ["-p", "lower-axis-priority{  rule=reuse }", "-schedule-dsa", "--cse"],
        ["-p", " builtin.module( lower-axis-priority { rule = reuse } ,\n schedule-dsa ) "],
        ["-p", "lower-axis-priority{rule=reuse},schedule-dsa", "--verify-roundtrip"],
        [
            "-p",
            "paper{lower-axis-priority=lower-axis-priority{rule=reuse} "
            "without=fuse-spherical,legalize-tier,allocate-slots}",
        ],
    ],
)
def test_spellings_of_one_pipeline(flags, rcgc_opt):
    expected = rcgc_opt(START, "-p", "lower-axis-priority{rule=reuse},schedule-dsa").stdout
    assert rcgc_opt(START, *flags).stdout == expected != ""


@pytest.mark.parametrize(
    ("pipeline", "cause"),
    [
        ("paper{without=lower-hrr}", "paper has no pass 'lower-hrr'"),
        ("paper{schedule-dsa}", "without=schedule-dsa"),
        ("schedule-search{seed=1, moves=2}", "a blank parts the options"),
        ("schedule-search{seed=1 seed=2}", "seed twice"),
        ("builtin.module(cse", "closing parenthesis"),
        ("cse dce", "a comma"),
    ],
)
def test_a_misspelt_pipeline(pipeline, cause, rcgc_opt):
    assert_one_line_error(rcgc_opt(START, "-p", pipeline), cause)


@pytest.mark.parametrize(
    ("options", "given"),
    [
        ("weight=1e-3", "0.001 ''"),
        ('weight=-2 file="a, b.txt"', "-2.0 'a, b.txt'"),
        (r'file="say \"}\""', """0.0 'say "}"'"""),
        ("weight=.5E+1 file=1.10", "5.0 '1.10'"),
    ],
)
def test_options_arrive_as_written_and_replay(options, given, rcgc_opt):
    Path("mine.py").write_text(OPTIONS)
    flags = START, "--load-pass-plugin=mine.py", "--dump-pass-pipeline"
    done = rcgc_opt(*flags, f"--mine={options}")
    assert (
        f"GIVEN {given}" in done.stdout
        and rcgc_opt(*flags, "-p", done.stderr).stdout == done.stdout
    )


def test_a_round_trip_can_fail(rcgc_opt):
    leaves_a_name = OPTIONS + "        module.attributes['a'] = Odd()\n"
    odd = """
from xdsl.ir import ParametrizedAttribute
from xdsl.irdl import irdl_attr_definition
@irdl_attr_definition
class Odd(ParametrizedAttribute):
    name = "unknown.odd"
"""
    Path("mine.py").write_text(leaves_a_name + odd)
    flags = START, "--load-pass-plugin=mine.py", "--mine", "--reproducer=r.mlir"
    assert rcgc_opt(*flags).returncode == 0
    assert_one_line_error(rcgc_opt(*flags, "--verify-roundtrip"), "after pass mine does not parse")


def test_dumps_as_files_and_as_diffs(rcgc_opt):
    flags = "--quartet=1,0,0,0", "-p", "lower-axis-priority,dce,lower-precision"
    done = rcgc_opt(*flags, "--mlir-print-ir-after-all", "--mlir-print-ir-tree-dir=dumps")
    files = sorted(Path("dumps").iterdir())
    assert [path.name for path in files][1] == "001_after_dce.mlir" and not done.stderr
    assert rcgc_opt(files[-1]).stdout == done.stdout
    diff = rcgc_opt(*flags, "--print-ir-diff").stderr
    assert re.findall("changed by (.*)", diff) == ["lower-axis-priority", "lower-precision"]
    changed = re.findall(r"^([+-]) +(.*)", diff.partition("by lower-precision")[2], re.M)
    assert [(sign, "f32" in line) for sign, line in changed] == [("-", False), ("+", True)]


@pytest.mark.parametrize(
    ("comment", "cause"),
    [
        ("expected-remark @+2 {{proved optimal}}", None),
        ("expected-remark@unknown {{peak 2}}", None),
        ("expected-remark @+2 {{never said}}", "expected remark 'never said'"),
        ("expected-warning @+2 {{proved optimal}}", "expected warning"),
        ("expected-note {{anything}}", "expected note"),
        ("expected-error@unknown {{anything}}", "expected error"),
        ("expected-error@somewhere {{anything}}", "an expectation is written as"),
    ],
)
def test_every_expectation_must_be_met(comment, cause, rcgc_opt):
    Path("in.mlir").write_text(f"// {comment}\n{rcgc_opt('--quartet=1,0,0,0').stdout}")
    done = rcgc_opt("in.mlir", "--verify-diagnostics", "-p", "lower-axis-priority,schedule-optimal")
    assert done.returncode == bool(cause) and (cause or "remark") in done.stderr


@pytest.mark.parametrize("target", ["c", "cuda", "graphml"])
def test_two_classes_do_not_share_a_file(target, rcgc_opt):
    assert_one_line_error(rcgc_opt(START, "--quartet=0,0,0,0", "-t", target), "once for each")


def edited(rcgc_opt, pipeline, old, new, *flags):
    text = rcgc_opt("--quartet=1,0,1,0", "-p", pipeline).stdout
    Path("in.mlir").write_text(changed := re.sub(old, new, text, count=1))
    assert changed != text
    return rcgc_opt("in.mlir", "--verify-numerics=both", "--reproducer=r.mlir", *flags)


@pytest.mark.parametrize("pipeline", ["", "lower-axis-priority"])
@pytest.mark.parametrize(
    ("factors", "cause"),
    [
        ('z = "1 / 0"', "z divides by zero"),
        ('a = "2 - 2", z = "PA_x / a"', "z divides by zero"),
        ('a = "z", z = "a"', "in a circle"),
        ('a = "z + 1", z = "PA_x * PA_x"', None),
    ],
)
def test_factors_by_hand(factors, cause, pipeline, rcgc_opt):
    done = edited(rcgc_opt, pipeline, "contract ", f"contract factors {{{factors}}} ", "-tc")
    assert done.returncode == bool(cause) and (cause or "") in done.stderr


@pytest.mark.parametrize(
    ("pipeline", "old", "cause"),
    [
        (
            "legalize-tier{policy=tier2},lower-axis-priority,allocate-slots",
            r"(?<=slot )\d+",
            "beyond",
        ),
        ("factorize-vrr,regroup-tiles", r"(?<=size )\d+", "size of"),
    ],
)
@pytest.mark.parametrize("number", ["100000000", "99999999999"])
def test_a_huge_number_is_refused_before_it_costs_memory(pipeline, old, cause, number, rcgc_opt):
    tracemalloc.start()
    try:
        assert_one_line_error(edited(rcgc_opt, pipeline, old, number), cause)
        # Reading a file reserves room for the largest that is allowed.
        assert tracemalloc.get_traced_memory()[1] < LARGEST_INPUT + 10e6
    finally:
        tracemalloc.stop()


def test_labels_with_one_identifier_stay_apart():
    terms = {"a+": [Term(1, "w", ONE)], "a-": [Term(-2, "w", ONE)], "an": [Term(5, "w", ONE)]}
    family = Family("signs", terms.get, ["x"], {}, terms=["w"])
    found = compile_function(family.build([*map(Total, terms)]))(x=[0.0], w=[1.0, 2.0])
    np.testing.assert_array_equal(found[:, 0], [3, -6, 15])
