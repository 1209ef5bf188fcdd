"""What ptxas makes of the generated source."""

import os
from functools import cache
from itertools import product

import pytest

import rcgc
from rcgc.backends.cuda import sass
from rcgc.backends.cuda.source_map import STAGES
from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.backends.kernels.store import COMMON, Recipe
from rcgc.dialects.eri.layouts import Layout
from rcgc.dialects.eri.quartets import Quartet, canonical_quartets
from rcgc.passes.analyses.shared_memory import shared_budget
from support import run, swept


@cache
def figures(name, pipeline="default", arch="sm_80"):
    return rcgc.assess(map(int, name), pipeline, "cuda", arch=arch)


def check_spills(name, pipeline="default"):
    """A thread may spill only if its contraction's sums fill half of its 255 registers."""
    found, quartet = figures(name, pipeline), Quartet(*map(int, name))
    is_crowded = found["memory"] == "registers" and 2 * Layout.before_hrr(quartet).size > 127
    assert found["spills"] == 0 or sum(quartet) > 8 or is_crowded, "it spills"
    assert found["stack_bytes"] <= 1024
    assert 0 < found["registers"] <= 255 and found["shared_bytes"] <= 48 * 1024
    assert found["buffer_bytes"] == 0 or max(name) > "2"


@pytest.mark.parametrize("name", swept(["1110", "2111", "2222", "4310", "4431"], "4431"))
def test_spills(name):
    check_spills(name)


@pytest.mark.sweep
@pytest.mark.parametrize("name", [quartet.name for quartet in canonical_quartets(4)])
def test_spills_of_every_class(name):
    check_spills(name)


def test_spills_are_seen_where_they_happen():
    assert figures("2111", "paper")["spills"] > 1000
    with pytest.raises(AssertionError, match="it spills"):
        check_spills("3020", "lower-axis-priority{rule=conventional},legalize-tier{policy=tier1}")


_SPILLING = {("1111", "sm_80"), ("2120", "sm_80"), ("2220", "sm_90")}


@pytest.mark.parametrize(
    ("name", "arch"),
    [
        pytest.param(*case, marks=() if case in _SPILLING else pytest.mark.sweep)
        for case in product([each.name for each in canonical_quartets(2)], ["sm_80", "sm_90"])
    ],
)
@pytest.mark.parametrize("pipeline", ["default", pytest.param("paper", marks=pytest.mark.sweep)])
def test_spills_by_place_add_up_to_ptxass_total(name, arch, pipeline):
    found = figures(name, pipeline, arch)
    for parts in (sass.PLACES, [f"in_{stage}" for stage in STAGES]):
        spilled = sum(found[f"spills_{part}"] for part in parts)
        assert spilled == found["spill_stores"] + found["spill_loads"]
        assert sum(found[f"instructions_{part}"] for part in parts) == found["instructions"]
    assert found["model_counts"] == "compiled"


def test_the_loop_holds_the_boys_function_and_the_vrr_and_no_later_stage():
    for name, loops in [("2120", 1), ("2111", figures("2111")["primitive_loops"])]:
        code = machine_code(name)
        arithmetic = {(each.origin.stage, each.place) for each in code.instructions if each.is_fp64}
        assert len(code.loops) == loops
        assert {pair for pair in arithmetic if pair[0] != "rest"} == {
            *[("boys", "in_loop"), ("vrr", "in_loop")],
            *[("hrr", "after_loop"), ("digest", "after_loop")],
        }


@pytest.mark.sweep
def test_arrays_on_the_stack_count_for_each_trip_of_their_loops():
    """With no spill at all, a large class in one thread must not look faster than a team."""
    alone = "default{legalize-tier=legalize-tier{policy=tier1}}"
    assert figures("2222", alone)["spills"] == 0
    assert figures("2222", alone)["model_cycles"] > 2 * figures("2222")["model_cycles"]
    code = machine_code("2222", alone)
    in_sweeps = [each for each in code.instructions if each.origin.stage == "hrr" and each.is_fp64]
    assert in_sweeps and all(each.is_repeated and each.origin.trips > 1 for each in in_sweeps)


def test_a_vrr_that_is_left_as_a_subroutine_is_still_in_the_loop():
    """nvcc does that to the largest by itself."""
    source = Recipe("cuda", "paper{legalize-tier=legalize-tier{policy=tier2}}", True).source("1010")
    source = source.replace("bool fresh) {", "bool fresh) __attribute__((noinline)) {")
    code = sass.machine_code(source, find_nvcc("sm_80"))["evaluate"]
    of_vrr = [each for each in code.instructions if each.origin.stage == "vrr" and each.is_fp64]
    assert any(each.opcode.startswith("RET") for each in code.loops[0])
    assert of_vrr and {each.place for each in of_vrr} == {"in_loop"}


_QUICK = {("3231", "sm_75"), ("2121", "sm_90")}


@pytest.mark.parametrize(
    ("name", "arch"),
    [
        pytest.param(*case, marks=() if case in _QUICK else pytest.mark.sweep)
        for case in product(["2110", "2121", "3231", "3331"], ["sm_75", "sm_86", "sm_90", "sm_120"])
    ],
)
def test_other_architectures(name, arch):
    found = figures(name, arch=arch)
    assert found["registers"] and found["team_bytes"] <= shared_budget(arch)
    assert not found["buffer_bytes"]


@pytest.mark.sweep
@pytest.mark.parametrize("arch", ["sm_75", "sm_86", "sm_90"])
def test_every_class_to_d_on_other_architectures(arch):
    for quartet in canonical_quartets(2):
        test_other_architectures(quartet.name, arch)


def test_an_old_driver_or_gpu_gets_cuda_12(tmp_path):
    for arch, driver in [("sm_70", None), ("sm_80", 12040)]:
        compiler = find_nvcc(arch, driver)
        assert compiler.major == 12
    for name in (COMMON, "1010", "1111", "1000ab"):
        cubin, resources = compiler.build_with_report(
            Recipe("cuda", "default", True).source(name), tmp_path
        )
        assert cubin.startswith(b"\x7fELF") and resources.registers
    with pytest.raises(rcgc.Error, match="the driver runs at most CUDA 11"):
        find_nvcc("sm_80", 11080)


@pytest.mark.parametrize(
    "fault", ["exit 1", 'case "$1" in --*) echo V13.0 sm_80;; *) exit 1;; esac']
)
def test_an_unusable_nvcc_first_on_the_path(fault, tmp_path):
    (tmp_path / "nvcc").write_text(f"#!/bin/sh\n{fault}\n")
    (tmp_path / "nvcc").chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = run(
        "rcgc", "build", "--target=cuda", "--lmax=0", "-o", tmp_path / "lib", env=environment
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("name", "theirs"), [("1010", 180), ("1111", 920), ("2111", 1800), ("2120", 1300)]
)
def test_fp64_instructions_for_a_primitive(name, theirs):
    """GPU4PySCF 1.9.0's exchange kernels take that many."""
    assert figures(name)["primitive_flops"] / 2 < figures(name)["fp64_in_loop"] <= theirs


def machine_code(name, pipeline="default"):
    source = Recipe("cuda", pipeline, True).source(name)
    return sass.machine_code(source, find_nvcc("sm_80"))["evaluate"]


def global_loads(instructions):
    return sum(each.opcode.startswith(("LDG", "LD.")) for each in instructions)


def test_the_smallest_class_makes_few_loads():
    (loop,) = machine_code("0000").loops
    assert 0 < global_loads(loop) <= 10


@pytest.mark.parametrize(("name", "elements"), [("2020", 25), ("2011", 45)])
def test_a_density_is_not_loaded_again_after_each_atomic(name, elements):
    """That would take a load for each element in each of the six contractions."""
    assert global_loads(machine_code(name).instructions) < 0.6 * 6 * elements


def test_each_kernel_has_its_own_registers():
    found = figures("0000")
    assert found["registers"] < found["evaluate_general_registers"]
