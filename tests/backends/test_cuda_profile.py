"""The counting mode of `cuda-host`, on kernels whose counts are known, and on ours."""

import ctypes
import json
from functools import cache

import numpy as np
import pytest

import rcgc
from rcgc.backends.codegen.document import inline_headers
from rcgc.backends.cuda.counting_compiler import find_counting_compiler
from rcgc.backends.cuda.sass import machine_code
from rcgc.backends.cuda.toolchain import NATIVE_SOURCES, find_nvcc
from rcgc.commands.main import main
from rcgc.dialects.eri.quartets import Quartet
from rcgc.passes.analyses.cuda_model import Counts, Footprint, cycles
from rcgc.workbench import profiles
from rcgc.workbench.cases import Case
from rcgc.workbench.measure import add_machine_code
from rcgc.workbench.measure import counted as from_the_ir
from support import WATER, assert_one_line_error, call, molecule, run_script

KNOWN = """
#include "kernel.cuh"
struct launch { double *data; };
KERNEL(neighbours) { job.data[4096 + threadIdx.x] = job.data[threadIdx.x]; }
KERNEL(scattered) { job.data[4096] = job.data[8 * threadIdx.x]; }
KERNEL(collide) { atomicAdd(job.data + threadIdx.x % 2, 1.0); }
KERNEL(banks) {
  __shared__ double tile[THREADS * 16];
  ((volatile double *)tile)[16 * threadIdx.x] = 1;
}
KERNEL(diverge) {
  double x = job.data[0];
  for (unsigned i = 0; i < (threadIdx.x < 8 ? 40 : 10); i++) x = x * x + 0.25;
  __syncthreads();
  job.data[1] = x;
}
"""


@pytest.fixture(scope="module")
def count(tmp_path_factory):
    folder = tmp_path_factory.mktemp("known")
    find_counting_compiler().build(inline_headers(KNOWN, NATIVE_SOURCES), folder)
    library, memory = ctypes.CDLL(str(folder / "kernel.so")), np.zeros(8200)

    def run(kernel):
        job, counts = np.array([-(-memory.ctypes.data // 32) * 32]), np.zeros(len(Counts._fields))
        library.start_counts(*map(ctypes.c_size_t, (0, job.nbytes, 0)))
        assert (
            getattr(library, f"{kernel}_on_host")(1, 64, ctypes.c_void_p(job.ctypes.data), 0) == 0
        )
        library.read_counts(ctypes.c_void_p(counts.ctypes.data))
        return Counts(*counts)

    return run


def test_counts_that_are_known(count):
    """Each kernel has two warps."""
    assert count("neighbours")[3:7] == (2, 2 * 8, 2, 2 * 8)
    assert count("scattered")[3:7] == (2, 2 * 32, 2, 2)
    assert count("collide")[7:10] == (2, 2, 2 * 30)
    assert count("banks")[10:13] == (2, 2 * 32, 2 * 30)
    found = count("diverge")
    assert (found.fp64, found.busiest_arithmetic) == (40 + 10, 40)
    assert found.lanes == 8 * 40 + 56 * 10


@cache
def counted():
    mol = molecule("aspirin", "def2-svp")
    dm = rcgc.accelerate(mol.RHF(), "cpu").run(conv_tol=1e-4).make_rdm1()
    return profiles.counted_build(mol, dm, profiles.counting_store("default", "sm_80"))


@pytest.mark.sweep
def test_warps_share_a_bra_and_read_little():
    own = counted()["1010", "evaluate"]
    assert 32 * own.warps_with_one_bra >= 0.9 * own.quartets
    own = counted()["2110", "evaluate"]
    assert own.counts.load_sectors <= 80 * own.quartets


@pytest.mark.sweep
def test_neighbouring_lanes_add_to_neighbouring_elements():
    """A run of 9 doubles lies in 3 sectors, and one of 3 in at most 2. One by one, 22."""
    own = counted()["1010", "evaluate"]
    assert own.counts.atomic_sectors + own.counts.collisions <= (3 + 4 * 2 + 1) * own.quartets


@pytest.mark.sweep
def test_a_teams_warps_work_equally():
    teams = [each.counts.imbalance for each in counted().values() if each.shared_bytes]
    assert teams and 1 < max(teams) <= 1.3


@pytest.mark.sweep
def test_most_lanes_of_a_factored_class_work():
    counts = counted()["2222", "evaluate"].counts
    assert counts.lanes >= 0.75 * 32 * counts.fp64


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["1010", "2110", "2211", "2222"])
def test_the_estimates_follow_the_counts(name):
    own, nvcc = counted()[name, "evaluate"], find_nvcc("sm_80")
    found = from_the_ir(Case(Quartet(*map(int, name)), "default", "cuda"))
    estimated, code = found.figures["model_cycles"], machine_code(found.source, nvcc)
    add_machine_code(found, code)
    modelled = profiles.modelled_cycles(own, code["evaluate"], "sm_80") / own.quartets
    for each in (estimated, found.figures["model_cycles"]):
        assert 1 / 1.5 < each / modelled < 1.5


def test_the_model_sees_idle_warps_and_spills():
    even, team = Counts(fp64=400, busiest_arithmetic=100), Footprint(128, 255, 0)
    times = [
        cycles(even, team, "sm_80"),
        cycles(even._replace(busiest_arithmetic=200), team, "sm_80"),
        cycles(even, team._replace(spill_load_bytes=800), "sm_80"),
    ]
    assert times[0] < min(times[1:])


def test_the_report_of_a_build(tmp_path, capsys):
    flags = "report", "--molecule", WATER, "--pipeline=default", "-o", tmp_path / "out.json"
    assert_one_line_error(call(main, capsys, *flags), "--basis")
    assert "by the model" in call(main, capsys, *flags, "--basis=sto-3g").stdout
    *parts, whole, screening = json.loads((tmp_path / "out.json").read_text())["rows"]
    assert len(parts) == 6 and all(0 < row["active_lanes"] <= 1 < row["registers"] for row in parts)
    total = sum(row["build_ms"] for row in (*parts, screening))
    assert whole["quartet"] == "all" and whole["build_ms"] == pytest.approx(total, rel=1e-3)


def test_the_budget_counts_the_stacks(stand_in):
    script = """
        from rcgc.backends.cuda.runtime import open_gpu
        from rcgc.dialects.eri.classes import KernelClass
        backend = open_gpu("default", True)
        def free():
            with backend.device.active():
                return backend.device.free_bytes()
        before, os.environ["STAND_IN_STACK"] = free(), "1000"
        backend.prepare([KernelClass.from_name("1000")])
        assert 2048 * 1000 <= before - free() < 2 * 2048 * 1000
    """
    run_script(script, stand_in)
