"""Whole jobs on one thread and on several, and the part that stays serial.

The serial part is the time during which the run with several threads has only one at work. A run's
processor time and wall time give it, since our idle threads sleep.
"""

from __future__ import annotations

import argparse
from functools import partial
from statistics import median

from benchmarks import common
from benchmarks.scripts import accelerated, run_script

_B3LYP = "wrap(mol.RKS(xc='b3lyp')).run()"
_GRADIENTS = ("aspirin/def2-SVP", "aspirin/def2-TZVP")
# For each job: what is not timed, what is, and its cases.
_JOBS = {
    "RHF": ("", "wrap(mol.RHF()).run().Gradients().kernel()", _GRADIENTS),
    "B3LYP": ("", f"{_B3LYP}.Gradients().kernel()", _GRADIENTS),
    "TDA": (f"mf = {_B3LYP}", "mf.TDA().run(nstates=6)", ("aspirin/def2-SVP",)),
    "Hessian": (f"mf = {_B3LYP}", "mf.Hessian().kernel()", ("aspirin/6-31G*",)),
}
_SCRIPT = """
used = time.process_time()
{}
result = time.process_time() - used
"""
_ONE_THREAD = "import threadpoolctl; threadpoolctl.threadpool_limits(1); pyscf.lib.num_threads(1)"
_MANY_CORES = 32


def run(arguments: argparse.Namespace) -> None:
    count, ours = arguments.threads, accelerated("rcgc", pipeline=arguments.pipeline)
    if count < 2:
        print("This needs a machine with two cores, and no limit on threads.")
        return
    common.print_heading(
        *("Job", "Case", "1 thread / s", f"{count} threads / s", "Gain"),
        *("Serial part", f"Gain that it allows on {_MANY_CORES}"),
    )
    for name, (before, timed, cases) in _JOBS.items():
        for case in arguments.case or cases:
            if arguments.job and not any(word in name for word in arguments.job):
                continue
            script = partial(run_script, ours, common.load_case(case), _SCRIPT.format(timed))
            untimed = f"{ours.prelude}\n{before}" if before else ""
            job, alone = partial(script, untimed), partial(script, f"{_ONE_THREAD}\n{untimed}")
            if not arguments.warm:
                job()
            idle: list[float] = []

            def on_all(
                job: partial[tuple[float, float]] = job, idle: list[float] = idle
            ) -> tuple[float, float]:
                seconds, used = job()
                idle.append((count * seconds - used) / (count - 1))
                return seconds, used

            one, many = common.take_turns(arguments.repeats, alone, on_all)
            serial = max(0, median(idle) / one.seconds)
            allowed = 1 / (serial + (1 - serial) / _MANY_CORES)
            seconds = (f"{each.seconds:.2f}" for each in (one, many))
            common.print_row(
                name, case, *seconds, common.gain(one, many), f"{serial:.1%}", f"{allowed:.0f}x"
            )
