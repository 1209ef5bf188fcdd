"""A model of one build on many ranks, which replays the real partitioner.

A bra pair's work in a class is the primitive and contracted quartets that pass the Schwarz test.
Seconds for each unit of that work come from a real build, class by class.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.common import THRESHOLD
from rcgc.backends.layouts import PairGroup, PairKind
from rcgc.backends.shares import Share
from rcgc.engine.builds.prepared import PreparedMolecule
from rcgc.engine.ranks import rebalanced, share_of

_BUILDS = 12


class Network(NamedTuple):
    bytes_per_second: float
    latency: float


SHARED_MEMORY = Network(5e9, 1e-6)


def _work(bras: PairGroup, kets: PairGroup) -> np.ndarray:
    order = np.argsort(-kets.pairs["bound"])
    limits = THRESHOLD / np.maximum(bras.pairs["bound"], 1e-300)
    partners = np.searchsorted(-kets.pairs["bound"][order], -limits)
    primitives = np.append(0, np.cumsum(kets.pairs["primitive_count"][order]))[partners]
    contractions = bras.kind.contractions * kets.kind.contractions
    work = primitives * bras.pairs["primitive_count"] + partners * contractions
    # Within its own group, a pair meets only those before it.
    return work * (np.arange(len(bras)) + 0.5) / len(bras) if bras is kets else work


class Calibration(NamedTuple):
    seconds_per_work: dict[tuple[PairKind, PairKind], float]
    seconds_per_element: float
    """Work on whole matrices, which every rank repeats."""
    parallel_overhead: float
    """Gathering and flushing panels, relative to the kernels."""

    @staticmethod
    def of(prepared: PreparedMolecule, wall_seconds: float) -> Calibration:
        """From a build on one thread that has just taken this long."""
        groups = {group.kind: group for group in prepared.groups}
        rates = {
            (bra, ket): work.seconds / max(1, _work(groups[bra], groups[ket]).sum())
            for (bra, ket), work in prepared.last_work.items()
        }
        kernels = sum(work.seconds for work in prepared.last_work.values())
        serial = wall_seconds - prepared.last_shared_seconds
        return Calibration(
            rates, serial / prepared.basis.ao_count**2, prepared.last_shared_seconds / kernels
        )


def row_costs(groups: Sequence[PairGroup], calibration: Calibration) -> list[np.ndarray]:
    """For each group, the seconds that each of its pairs takes as a bra."""
    rates = calibration.seconds_per_work
    return [
        calibration.parallel_overhead
        * np.sum(
            [rates[bras.kind, kets.kind] * _work(bras, kets) for kets in groups[: i + 1]], axis=0
        )
        for i, bras in enumerate(groups)
    ]


def build_seconds(
    costs: Sequence[np.ndarray],
    aos: int,
    calibration: Calibration,
    ranks: int,
    threads: int,
    network: Network,
    spread: float,
) -> float:
    """The mean over an SCF's builds, on ranks whose speeds scatter by `spread`."""
    speeds = np.random.default_rng(0).uniform(1 - spread, 1 + spread, ranks)
    speeds *= threads / speeds.mean()
    widths, slowest = np.full(ranks, 1 / ranks), []
    keys = np.concatenate([Share.keys(g, np.arange(len(c))) for g, c in enumerate(costs)])
    flat_costs = np.concatenate(costs)
    for _ in range(_BUILDS):
        shares = [share_of(widths, rank) for rank in range(ranks)]
        owners = np.searchsorted([share.high for share in shares], keys, side="right")
        seconds = np.bincount(owners, flat_costs, ranks) / speeds
        slowest.append(seconds.max())
        widths = rebalanced(widths, seconds)
    # D is broadcast, and K and at most as much J are reduced and broadcast. Large collectives
    # pass their data about twice, whatever the number of ranks.
    transfers = 5 * 2 * 8 * aos**2 * (1 - 1 / ranks) / network.bytes_per_second
    waits = 20 * np.log2(ranks) * network.latency
    return float(np.mean(slowest) + calibration.seconds_per_element * aos**2 + transfers + waits)
