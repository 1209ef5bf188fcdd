"""`rcgc regress`"""

from __future__ import annotations

import argparse
import json
import os
import re
from itertools import product
from typing import Any

from rcgc.backends.cuda.toolchain import Nvcc, find_nvcc
from rcgc.commands.guard import one_line
from rcgc.dialects.eri.shells import Quartet
from rcgc.dialects.errors import BackendError, InputError
from rcgc.formats.files import write_whole
from rcgc.workbench.baselines import FIGURES, VERSION, changes, entry_of, read_baseline
from rcgc.workbench.measure import Measurement, measure

__all__ = ["FIGURES", "VERSION", "read_baseline", "run"]

_USUAL_QUARTETS = ("1,0,1,0", "1,1,1,1", "2,0,2,0", "2,1,1,1", "2,2,1,1", "2,2,2,2")
_USUAL_PIPELINES = ("paper", "default")


def _nvcc(target: str, arch: str) -> tuple[Nvcc | None, str | None]:
    """The compiler and its release, which spills depend on."""
    if target != "cuda":
        return None, None
    try:
        nvcc = find_nvcc(arch)
    except BackendError as error:
        print(f"Spills are not measured: {one_line(error)}")
        return None, None
    release = re.search(r"V(\d[\d.]*)", nvcc.version)
    return nvcc, release[1] if release else nvcc.version


def _cases(arguments: argparse.Namespace, old: dict[str, Any] | None) -> list[tuple[Quartet, str]]:
    """The baseline's cases. Flags select among them, or with --update add to them."""
    known = [(Quartet.of(e["quartet"]), e["pipeline"]) for e in old["kernels"]] if old else []
    if known and not (arguments.quartet or arguments.pipeline):
        return known
    quartets = [*map(Quartet.of, arguments.quartet or [])] or [q for q, _ in known]
    pipelines = arguments.pipeline or [pipeline for _, pipeline in known] or _USUAL_PIPELINES
    asked = list(dict.fromkeys(product(quartets or map(Quartet.of, _USUAL_QUARTETS), pipelines)))
    if arguments.update:
        return list(dict.fromkeys(known + asked))
    if not (selected := [case for case in asked if case in known]):
        raise InputError("the baseline has none of those quartets and pipelines")
    return selected


def run(arguments: argparse.Namespace) -> int:
    path = arguments.baseline
    old = None if arguments.update and not os.path.exists(path) else read_baseline(path)
    target, arch = (old["target"], old["arch"]) if old else ("cuda", "sm_80")
    if old and (arguments.target or target, arguments.arch or arch) != (target, arch):
        raise InputError(f"the baseline {path} is for {target} on {arch}; use another file")
    target, arch = arguments.target or target, arguments.arch or arch
    cases, (nvcc, release) = _cases(arguments, old), _nvcc(target, arch)
    if arguments.update:
        if old and old["nvcc"] and not release:
            raise InputError(f"updating {path} here would lose its spills, for lack of nvcc")
        baseline = {"version": VERSION, "target": target, "arch": arch, "nvcc": release}
        text = json.dumps(
            baseline | {"kernels": [*map(entry_of, measure(cases, target, nvcc, checked=True))]},
            indent=1,
        )
        write_whole(path, f"{text}\n".encode())
        print(f"Recorded {len(cases)} kernels in {one_line(path)}")
        return 0
    assert old is not None
    if release and release != old["nvcc"]:
        print(f"Spills are not compared: nvcc is {release}, and was {one_line(old['nvcc'])}")
        nvcc = None
    return _compare(old, measure(cases, target, nvcc, checked=True))


def _compare(old: dict[str, Any], new: list[Measurement]) -> int:
    rows = list(changes(old, new))
    heading = ("quartet", "figure", "baseline", "now", "change", "pipeline")
    for row in [heading, *rows] if rows else []:
        print("{:9} {:10} {:>9} {:>9}  {:7} {}".format(*row[:-1], one_line(row[-1])))
    worse = sum(row[4] != "better" for row in rows)
    print(f"{len(new)} kernels: {worse} figures worse, {len(rows) - worse} better")
    return int(worse > 0)
