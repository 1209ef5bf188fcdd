"""Whether a pipeline gives the same code on every run.

Python orders a set of strings anew in each process, so two workers with different seeds run it.
"""

from __future__ import annotations

import atexit
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache

from rcgc.backends.kernels.cache import checksum
from rcgc.backends.system.workers import Workers
from rcgc.dialects.errors import Error, FaultyPassError
from rcgc.passes.manager.parsing import passes_for
from rcgc.passes.manager.plugins import load_pass_plugin, plugin_origins
from rcgc.workbench.cases import Case, silenced

VARIES = (
    "the pipeline's output varies from run to run. "
    "Look for a pass that walks a set, or draws random numbers without a seed"
)
_SEEDS = ("1", "2")
_IN_A_WORKER = "RCGC_REPEATING"


def _code_of(case: Case) -> str | None:
    try:
        _, source = case.emitted()
    except Error:
        return None
    return checksum(source.encode())


def _homes(case: Case) -> list[str]:
    return [type(each).__module__ for each in passes_for(case.module(), case.pipeline, case.target)]


def _code_in_a_worker(
    case: Case, homes: list[str], plugins: list[str], folder: str, path: list[str]
) -> str | None:
    """None if it cannot get the same passes. It may know others by those names."""
    os.chdir(folder)
    sys.path[:] = path
    try:
        for plugin in plugins:
            load_pass_plugin(plugin)
        return _code_of(case) if _homes(case) == homes else None
    except Error:
        return None


@cache
def _workers() -> list[Workers]:
    """They stay, since a property test asks again and again."""
    atexit.register((stack := ExitStack()).close)
    variables = ({"PYTHONHASHSEED": seed, _IN_A_WORKER: "1"} for seed in _SEEDS)
    return [stack.enter_context(Workers(1, each)) for each in variables]


def varies(case: Case) -> bool:
    """Passes that no other process can load run twice in this one, which shows less."""
    # A plug-in may test itself as it is loaded, and must not start workers without end.
    if isinstance(case.pipeline, str) and case.start is None and _IN_A_WORKER not in os.environ:
        arguments = case, _homes(case), plugin_origins(), os.getcwd(), list(sys.path)
        with ThreadPoolExecutor(len(_SEEDS)) as pool:
            codes = set(pool.map(lambda own: own.call(_code_in_a_worker, *arguments), _workers()))
        if codes != {None}:
            return len(codes) > 1
    with silenced():
        return _code_of(case) != _code_of(case)


def check_repeatable(case: Case, even_if_ours: bool = False) -> None:
    if (even_if_ours or case.has_plugins) and varies(case):
        under = f", under {case.pipeline}" * isinstance(case.pipeline, str)
        raise FaultyPassError(f"in {case}{under}: {VARIES}")
