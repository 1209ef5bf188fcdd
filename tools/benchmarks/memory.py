"""The peak memory of a B3LYP run, each in a new process."""

from __future__ import annotations

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from pyscf import dft

import rcgc
from benchmarks import common


def _measure(case: str, limit: int) -> tuple[float, float]:
    mf = rcgc.accelerate(dft.RKS(common.load_case(case), "b3lyp"), "cpu").set(max_memory=limit)
    return common.race(1, mf.kernel)[0].seconds, common.peak_megabytes()


def run(arguments: argparse.Namespace) -> None:
    common.print_heading("Case", "max_memory / MB", "Peak / MB", "Seconds")
    for case in arguments.case or ["water20/cc-pVDZ"]:
        for limit in (1000, 4000):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                seconds, peak = process.submit(_measure, case, limit).result()
            common.print_row(case, limit, f"{peak:.0f}", f"{seconds:.1f}")
