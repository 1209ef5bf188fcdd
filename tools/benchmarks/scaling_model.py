"""Simulate 1 to 64 ranks on 1,200 atoms, the size of ubiquitin. Nothing here runs on a cluster."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

import rcgc
from benchmarks import common
from benchmarks.cluster_model import Calibration, Network, build_seconds, row_costs
from rcgc.engine.estimate import estimated_pairs
from rcgc.engine.pairs.basis import read_basis


def write_large_system() -> Path:
    """Four copies of the 100-water cluster, side by side."""
    drop = common.load_case("water100/sto-3g")
    centres = drop.atom_coords(unit="angstrom")
    step = np.ptp(centres, axis=0) + 2
    lines = [
        f"{symbol} {x:.6f} {y:.6f} {z:.6f}"
        for shift in np.ndindex(2, 2, 1)
        for symbol, (x, y, z) in zip(drop.elements, centres + step * shift, strict=True)
    ]
    common.SCRATCH.mkdir(parents=True, exist_ok=True)
    path = common.SCRATCH / "water400.xyz"
    path.write_text("\n".join([str(len(lines)), "400 water molecules", *lines, ""]))
    return path


def _seconds_per_element() -> float:
    """On large matrices, where fixed costs do not count. The density is too small to survive."""
    mol = common.load_case("water100/6-31G*")
    engine, dm = rcgc.JKEngine(mol, "cpu"), np.full((mol.nao, mol.nao), 1e-30)
    seconds = []
    for _ in range(3):
        (timed,) = common.race(1, lambda: engine.get_jk(dm))
        seconds.append(timed.seconds - engine._prepared().last_shared_seconds)
    return float(min(seconds) / mol.nao**2)


def main(parser: argparse.ArgumentParser, flags: list[str]) -> None:
    add = parser.add_argument
    add("--basis", default="cc-pVTZ")
    add("--threads-per-rank", type=int, nargs="+", default=[1, 4, 8])
    add("--gigabits", type=float, default=100, help="the network's bandwidth for each rank")
    add("--spread", type=float, default=0.1, help="ranks' speeds differ by up to this fraction")
    arguments = parser.parse_args(flags)

    small = common.load_case(f"water5/{arguments.basis}")
    engine, dm = rcgc.JKEngine(small, "cpu", threads=1), common.converged_density(small)
    engine.get_jk(dm)
    (timed,) = common.race(1, lambda: engine.get_jk(dm))
    calibration = Calibration.of(engine._prepared(), timed.seconds)
    calibration = calibration._replace(seconds_per_element=_seconds_per_element())

    large = common.load_case(f"{write_large_system()}/{arguments.basis}")
    costs = row_costs(estimated_pairs(read_basis(large, True), common.THRESHOLD), calibration)
    network, widths = Network(arguments.gigabits * 1e9 / 8, 2e-6), arguments.threads_per_rank

    def seconds(ranks: int, threads: int) -> float:
        return build_seconds(
            costs, large.nao, calibration, ranks, threads, network, arguments.spread
        )

    print(f"SIMULATED: {large.natm} atoms, {large.nao} AOs, {arguments.gigabits:g} Gbit/s")
    print(f"Serial work: {calibration.seconds_per_element * 1e9:.0f} ns for each matrix element")
    print(f"Costs from water5/{arguments.basis} on {common.describe_machine()}")
    print("Seconds for a build, and efficiency relative to 8 ranks:\n")
    common.print_heading("Ranks", *(f"Threads for each: {threads}" for threads in widths))
    references = [8 * seconds(8, threads) for threads in widths]
    for ranks in (1, 2, 4, 8, 16, 32, 64):
        times = [seconds(ranks, threads) for threads in widths]
        cells = (
            f"{t:,.0f} ({r / (ranks * t):.0%})" for t, r in zip(times, references, strict=True)
        )
        common.print_row(ranks, *cells)
