"""Timing compiled kernels of one class against each other, and what the times allow one to say.

The kernels take turns, so noise falls on all of them alike.
"""

from __future__ import annotations

import math
import platform
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from rcgc.backends.cpu.structures import ClassKernel
from rcgc.backends.kernels.tools import open_library
from rcgc.backends.system.files import writing
from rcgc.backends.system.workers import Workers
from rcgc.dialects.eri.classes import KernelClass
from rcgc.workbench.stopwatch import Stopwatch

ROUNDS = 41
CONFIDENCE = 0.95
# Where a kernel happens to be loaded changes its time, in every round alike. So each is loaded
# several times, and a verdict needs all copies to agree and a margin beside them.
_COPIES, _PLACEMENT = 3, 0.01
_SAME_WITHIN = 0.03


class Interval(NamedTuple):
    """A median, and the range that holds the true one with `CONFIDENCE`."""

    median: float
    low: float
    high: float

    @staticmethod
    def of(samples: Sequence[float]) -> Interval:
        """From the order of the samples alone, so it assumes nothing about the noise."""
        ordered, count = sorted(samples), len(samples)
        beyond = np.cumsum([math.comb(count, k) / 2**count for k in range(count)])
        rank = max(0, int(np.searchsorted(beyond, (1 - CONFIDENCE) / 2, side="right")) - 1)
        return Interval(median(ordered), ordered[rank], ordered[-1 - rank])


class Timing(NamedTuple):
    samples: list[float]
    """Nanoseconds for a contracted quartet, in each round."""
    ratios: list[float]
    """The first kernel's time over this one's."""
    relation: str = ""
    """`reference` for the first kernel, and `identical` for one with the same binary."""

    @property
    def speedup(self) -> Interval:
        return Interval.of(self.ratios)

    @property
    def verdict(self) -> str:
        _, low, high = self.speedup
        by_copy = [median(self.ratios[copy::_COPIES]) for copy in range(_COPIES)]
        if self.relation:
            return self.relation
        if min(low, *by_copy) > 1 + _PLACEMENT:
            return "faster"
        if max(high, *by_copy) < 1 - _PLACEMENT:
            return "slower"
        return "same" if 1 - _SAME_WITHIN <= low <= high <= 1 + _SAME_WITHIN else "unclear"

    @property
    def figures(self) -> dict[str, Any]:
        figures: dict[str, Any] = {}
        for name, interval in (("ns", Interval.of(self.samples)), ("speedup", self.speedup)):
            keys = name, f"{name}_low", f"{name}_high"
            figures |= {key: round(value, 3) for key, value in zip(keys, interval, strict=True)}
        return figures | {"verdict": self.verdict, "ns_samples": np.round(self.samples, 3).tolist()}

    def __str__(self) -> str:
        gain, low, high = self.speedup
        return f"{gain:.2f}x ({low:.2f} to {high:.2f}) {self.verdict}"


def processor() -> str:
    listing = Path("/proc/cpuinfo")
    text = listing.read_text() if listing.exists() else ""
    fields = (re.search(rf"^{name}\s*: (.*)", text, re.M) for name in ("model name", "cpu family"))
    return ", family ".join(found[1] for found in fields if found) or platform.machine()


def race(
    wanted: KernelClass, spherical: bool, binaries: Sequence[Path], rounds: int = ROUNDS
) -> list[Timing]:
    stopwatch, rng = Stopwatch(wanted, spherical), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder, writing(folder):
        paths = [
            [shutil.copy(path, Path(folder, f"{n}-{copy}.so")) for n, path in enumerate(binaries)]
            for copy in range(_COPIES)
        ]
        libraries = [[open_library(Path(path)) for path in own] for own in paths]
    copies = [[ClassKernel.in_dll(each, "rcgc_kernel") for each in own] for own in libraries]
    # The first round of each copy only warms the caches.
    times = np.zeros((len(binaries), _COPIES + rounds))
    for turn, own in enumerate(times.T):
        for number in rng.permutation(len(binaries)):
            own[number] = stopwatch.nanoseconds(copies[turn % _COPIES][number])
    times, first = times[:, _COPIES:], binaries[0].read_bytes()
    relations = [
        "reference",
        *("identical" * (path.read_bytes() == first) for path in binaries[1:]),
    ]
    return [
        Timing(own.tolist(), (times[0] / own).tolist(), relation)
        for own, relation in zip(times, relations, strict=True)
    ]


def race_afresh(wanted: KernelClass, spherical: bool, binaries: Sequence[Path]) -> list[Timing]:
    """In a new process, where the code and the data lie elsewhere."""
    with Workers(1) as worker:
        return worker.call(race, wanted, spherical, binaries, 2 * ROUNDS)
