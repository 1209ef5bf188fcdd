"""One J/K build of a converged density."""

from __future__ import annotations

import argparse
from collections import defaultdict
from functools import partial
from statistics import geometric_mean

import numpy as np

import rcgc
from benchmarks import common
from benchmarks.flops import count_flops, fma_peak
from benchmarks.release import Release
from rcgc.dialects.eri.quartets import Quartet


def run(arguments: argparse.Namespace) -> None:
    peak = fma_peak()
    common.print_heading("Case", "AOs", "PySCF / s", "rcgc / s", "Speed-up", "Error", "Of FMA peak")
    speedups = {}
    profiles = []
    for case in arguments.case or common.STANDARD_CASES:
        mol = common.load_case(case)
        dm = common.converged_density(mol)
        engine = rcgc.JKEngine(mol, "cpu", arguments.threads, common.THRESHOLD, arguments.pipeline)
        engine.get_jk(dm)
        theirs, ours = common.race(
            arguments.repeats, partial(common.pyscf_direct(mol), dm), partial(engine.get_jk, dm)
        )
        speedups[case] = theirs.seconds / ours.seconds
        classes: dict[Quartet, np.ndarray] = defaultdict(lambda: np.zeros(2))
        for (bra, ket), work in engine._prepared().last_work.items():
            classes[bra.against(ket).quartet] += (
                work.seconds,
                count_flops(bra, ket, work, arguments.pipeline),
            )
        flops = sum(flops for _, flops in classes.values())
        common.print_row(
            case,
            mol.nao,
            f"{theirs.seconds:.2f}",
            f"{ours.seconds:.3f}",
            common.gain(theirs, ours),
            f"{common.largest_difference(ours.result, theirs.result):.0e}",
            f"{flops / ours.seconds / arguments.threads / peak:.0%}",
        )
        profiles.append(f"{case}: {_profile(classes, arguments.classes)}")
    averaged = arguments.case or common.MEAN_CASES
    mean = geometric_mean(speedups[case] for case in averaged)
    print(f"\nGeometric mean of the first {len(averaged)}: {mean:.1f}x")
    print(f"FMA peak of one thread: {peak / 1e9:.1f} GFLOP/s")
    if arguments.classes:
        print("\nCostliest classes (share of time, GFLOP/s of one thread):", *profiles, sep="\n")


def beside_release(arguments: argparse.Namespace) -> None:
    release, ratios = Release(common.SCRATCH, arguments.threads), {}
    common.print_heading(
        "Case", "Release / s", "FP64 / s", "Mixed / s", "Speed-up", "Short range, of full"
    )
    for case in arguments.case or common.STANDARD_CASES:
        mol = common.load_case(case)
        dm, options = common.converged_density(mol), ("cpu", arguments.threads, common.THRESHOLD)
        release("engine = rcgc.JKEngine(mol, *options)", mol=mol, dm=dm, options=options)
        double, mixed = (
            rcgc.JKEngine(mol, *options, arguments.pipeline, precision=p)
            for p in ("double", "mixed")
        )
        mixed.get_jk(dm)
        times = common.race(
            arguments.repeats,
            partial(release, "engine.get_jk(dm)"),
            partial(double.get_jk, dm),
            partial(mixed.get_jk, dm),
            partial(mixed.get_jk, dm, omega=-0.11),
        )
        old, _, new, short = (each.seconds for each in times)
        ratios[case] = old / new
        seconds = (f"{each.seconds:.3f}" for each in times[:3])
        common.print_row(case, *seconds, common.gain(times[0], times[2]), f"{short / new:.2f}")
    averaged = arguments.case or common.MEAN_CASES
    mean = geometric_mean(ratios[case] for case in averaged)
    print(f"\nGeometric mean of the first {len(averaged)}: {mean:.2f}x")


def _profile(classes: dict[Quartet, np.ndarray], count: int) -> str:
    total = sum(seconds for seconds, _ in classes.values())
    costliest = sorted(classes.items(), key=lambda item: -item[1][0])[:count]
    return ", ".join(
        f"{quartet.name} ({seconds / total:.0%}, {flops / seconds / 1e9:.0f})"
        for quartet, (seconds, flops) in costliest
        if seconds
    )
