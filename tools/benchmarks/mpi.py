"""Under `mpiexec -n N`: N ranks, N threads and the scaling model, against one core."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from statistics import median
from typing import Any

from mpi4py import MPI

import rcgc
from benchmarks import common
from benchmarks.cluster_model import SHARED_MEMORY, Calibration, build_seconds, row_costs

WORLD = MPI.COMM_WORLD


def _timed(action: Callable[[], Any], everyone: bool) -> float:
    """Idle ranks sleep, since a blocking barrier would spin on a core."""
    WORLD.Barrier()
    start = time.perf_counter()
    if everyone or WORLD.rank == 0:
        action()
    seconds, finished = time.perf_counter() - start, WORLD.Ibarrier()
    while not finished.Test():
        time.sleep(0.02)
    return seconds


def main(parser: argparse.ArgumentParser, flags: list[str]) -> None:
    parser.add_argument("--case", default="water20/cc-pVDZ")
    parser.add_argument("--repeats", type=int, default=5)
    arguments, count = parser.parse_args(flags), WORLD.size
    mol = common.load_case(arguments.case)
    dm = WORLD.bcast(common.converged_density(mol) if WORLD.rank == 0 else None)
    alone, threaded = (rcgc.JKEngine(mol, "cpu", threads) for threads in (1, count))
    shared = rcgc.JKEngine(mol, "cpu", 1, comm=WORLD)
    rounds = []
    for _ in range(arguments.repeats):
        one = _timed(lambda: alone.get_jk(dm), everyone=False)
        ranks = _timed(lambda: shared.get_jk(dm), everyone=True)
        threads = _timed(lambda: threaded.get_jk(dm), everyone=False)
        if WORLD.rank == 0:
            prepared = alone._prepared()
            calibration = Calibration.of(prepared, one)
            costs = row_costs(prepared.groups, calibration)
            model = build_seconds(costs, mol.nao, calibration, count, 1, SHARED_MEMORY, spread=0)
            rounds.append((one, ranks, threads, model))
    if WORLD.rank == 0:
        print(f"{common.describe_machine()}\n{arguments.case}, medians of {len(rounds)} rounds\n")
        common.print_heading("Run", "Seconds", "Efficiency")
        names = "one thread", f"{count} ranks", f"{count} threads", f"{count} ranks, simulated"
        for column, name in enumerate(names):
            efficiency = median(r[0] / r[column] for r in rounds) / (count if column else 1)
            common.print_row(name, f"{median(r[column] for r in rounds):.2f}", f"{efficiency:.0%}")
        print(f"\nThe model is off by {median(r[3] / r[1] for r in rounds) - 1:+.0%}")
