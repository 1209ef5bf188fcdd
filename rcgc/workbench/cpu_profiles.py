"""Where the time of a molecule's J/K build goes on the CPU: by class, and by stage within it."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np

from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.cpu.sampler import STAGES, Sampler, toolchain_with_lines
from rcgc.backends.kernels.store import BinaryStore, Recipe
from rcgc.backends.protocols import ClassWork
from rcgc.engine.builds.prepared import PreparedMolecule
from rcgc.engine.options import Settings
from rcgc.engine.pairs.screening import classes_of
from rcgc.workbench.profiles import THRESHOLD, WHOLE_BUILD, Figures

COLUMNS = ("share", *STAGES, "rest")
"""Each is a percentage of the whole build."""

# Pipelines take turns for at least this many rounds, and until each has run this long.
_FEWEST_ROUNDS, _LEAST_SECONDS = 3, 2.0


class _Build:
    """One pipeline's, in FP64 on the calling thread."""

    def __init__(self, prepared: PreparedMolecule, dm: np.ndarray, store: BinaryStore) -> None:
        backend = CpuBackend(store.recipe.pipeline, store.recipe.spherical, store)
        backend.prepare(classes_of(prepared.groups))
        self._builder = backend.bind(prepared.groups)
        self._builder.runs_on_caller = True
        self._request = prepared.request(dm[None], dm[None], 0)
        self._builder.build(self._request)
        self.seconds: list[float] = []
        self.addresses: list[int] = []
        self.work: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(ClassWork._fields)))

    def run(self) -> None:
        start = time.perf_counter()
        sums = self._builder.build(self._request)
        self.seconds.append(time.perf_counter() - start)
        for (bra, ket), work in sums.work.items():
            self.work[bra.against(ket).name] += work


def cpu_profiles(
    mol: Any, dm: np.ndarray, pipelines: Sequence[str], sampler: Sampler
) -> list[dict[str, Figures]]:
    """For each pipeline: a row for each class, costliest first, and one for the whole build."""
    settings = Settings("cpu", 1, precision="double")
    prepared = PreparedMolecule(mol, settings, ("", THRESHOLD))
    recipes = (Recipe("c", pipeline, not mol.cart) for pipeline in pipelines)
    builds = [_Build(prepared, dm, BinaryStore(each, toolchain_with_lines)) for each in recipes]
    while len(builds[0].seconds) < _FEWEST_ROUNDS or sum(builds[0].seconds) < _LEAST_SECONDS:
        for build in builds:
            build.addresses += sampler.addresses_during(build.run)
    profiles = [_rows(build, sampler.stages(build.addresses)) for build in builds]
    for build, rows in zip(builds, profiles, strict=True):
        ratios = np.round(np.divide(builds[0].seconds, build.seconds), 3).tolist()
        spread = {"speedup_min": min(ratios), "speedup_max": max(ratios)}
        rows[WHOLE_BUILD] |= {"speedup": round(median(ratios), 3), **spread}
    return profiles


def _rows(build: _Build, samples: Counter[tuple[str, str]]) -> dict[str, Figures]:
    """The driver's clock gives each class's share, and the samples that of its generated code."""
    rounds, seconds = len(build.seconds), sum(build.seconds)

    def row(work: ClassWork, names: Sequence[str]) -> Figures:
        share = 100 * work.seconds / seconds
        stages = {
            stage: 100 * sum(samples[name, stage] for name in names) / len(build.addresses)
            for stage in STAGES
        }
        shares = {"share": share, **stages, "rest": max(0.0, share - sum(stages.values()))}
        return {
            "quartets": round(work.quartets / rounds),
            "primitive_quartets": round(work.primitive_quartets / rounds),
            "build_ms": round(10 * share * median(build.seconds), 3),
            **{name: round(value, 1) for name, value in shares.items()},
        }

    work = {name: ClassWork(*own.tolist()) for name, own in build.work.items() if own[1]}
    names = sorted(work, key=lambda name: -work[name].seconds)
    whole = ClassWork(*np.sum([*build.work.values()], axis=0).tolist())._replace(seconds=seconds)
    return {name: row(work[name], [name]) for name in names} | {WHOLE_BUILD: row(whole, names)}
