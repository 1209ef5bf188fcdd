"""The latest release's CUDA source, for today's profiler."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache

from benchmarks import common
from benchmarks.release import LATEST, Release
from rcgc.backends.cuda.launcher import FACT_COUNT
from rcgc.backends.kernels.store import Recipe
from rcgc.dialects.boys_table import BoysTable, asymptotic_limit

_SOURCE = """
from rcgc.backends.kernels.store import Recipe
result = Recipe("cuda", pipeline, True, arch).source(name)
"""


@cache
def _release() -> Release:
    return Release(common.SCRATCH, 1)


@dataclass(frozen=True)
class ReleasedRecipe(Recipe):
    commit: str = LATEST

    def source(self, name: str) -> str:
        source = _release()(_SOURCE, name=name, pipeline=self.pipeline, arch=self.arch)
        return _with_todays_interface(source)


def _with_todays_interface(source: str) -> str:
    """It gets a table of the size that it had, and reads it with as many instructions."""
    found = re.search(r"#define ORDER (\d+)", source)
    order = int(found[1]) if found else 0
    limit = asymptotic_limit(order, is_single=False)
    table = ", ".join(map(str, BoysTable(10, limit, order, order, degree=6)))
    for old, new in {
        "double over_boys_limit, omega": "double omega",
        "job.over_boys_limit": repr(1 / limit),
        "position = 10 * r2 * rho": "position = 10 * (r2 * rho)",
        "d = position - index": "d = r2 * rho - (real)0.1 * index",
        "(real)(0.1 / k)": "(real)(1.0 / k)",
        "SLOTS, ORDER, ": "SLOTS, ",
        "COMBINATIONS};": f"COMBINATIONS, {table}}};",
        "i < 9; i++) job.counter": f"i < {FACT_COUNT}; i++) job.counter",
    }.items():
        source = source.replace(old, new)
    return source
