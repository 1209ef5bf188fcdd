"""`rcgc tune`. The table is saved after every class, so a stopped run goes on where it was."""

from __future__ import annotations

import argparse
import json
import os
import sys
import time
from itertools import product
from pathlib import Path
from typing import Any

from rcgc.backends.cuda.sass import find_disassembler
from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.backends.kernels.store import uses_plugins
from rcgc.backends.system.files import check_writable, locked, write_whole
from rcgc.backends.system.resources import usable_cores
from rcgc.backends.system.workers import Workers
from rcgc.commands.arguments import chosen_quartets
from rcgc.commands.guard import one_line
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.quartets import Quartet, Side, canonical_quartets
from rcgc.dialects.errors import InputError
from rcgc.passes.analyses.shared_memory import USUAL_ARCH
from rcgc.passes.manager.pipelines import compile_class
from rcgc.passes.manager.syntax import pipeline_text, specs_in
from rcgc.passes.manager.tables import VERSION, is_table, read_table
from rcgc.workbench.cases import Case
from rcgc.workbench.kinds import PLAIN, Kind
from rcgc.workbench.stopwatch import check_timeable
from rcgc.workbench.tuner import Tuner


def run(arguments: argparse.Namespace) -> int:
    _check_arguments(arguments)
    table, further = _table_so_far(arguments), _candidates_by_kind(arguments)
    quartets = list(dict.fromkeys(map(_as_the_engine_asks, chosen_quartets(arguments))))
    cases = (
        Case(quartet, "default", arguments.target, kind, table["arch"] or "")
        for quartet, kind in product(quartets or canonical_quartets(2), further)
    )
    asked = {case.kernel_class.name: case for case in cases}
    _check_tools(list(asked.values()))
    names = [name for name in asked if arguments.again or name not in table["classes"]]
    if done := len(asked) - len(names):
        print(f"{one_line(arguments.output)} has {done} of these classes; --again tunes them too")
    print("Each candidate changes one choice of the best so far, and a ratio is over that one.")
    with Workers(usable_cores()) as workers:
        tuner = Tuner(workers, arguments.load_pass_plugin)
        for number, name in enumerate(names, start=1):
            start = time.perf_counter()
            entry = tuner.tune(asked[name], further[asked[name].kind])
            table = _with_entry(arguments, name, entry)
            for failure, pipeline in tuner.rejected.items():
                print(one_line(f"{name}: rejected {pipeline}: {failure}"), file=sys.stderr)
            print(f"[{number}/{len(names)}] {name}: {_outcome(entry, time.perf_counter() - start)}")
            for trial in entry["trials"]:
                print(f"    {_result_of(trial)}  {one_line(trial['change'])}", flush=True)
    winners = sum(table["classes"][name]["pipeline"] != "default" for name in asked)
    print(f"{one_line(arguments.output)}: {winners} of {len(asked)} classes beat the default")
    return 0


def _candidates_by_kind(arguments: argparse.Namespace) -> dict[Kind, list[str]]:
    """A candidate that differentiates or lowers the precision asks for that kind to be tuned."""
    split = [_kind_and_rest(pipeline, arguments.target) for pipeline in arguments.pipeline]
    kinds = [*map(Kind.named, arguments.kind)] or [PLAIN] * (not split)
    kinds += [own for own, _ in split if own != PLAIN or not arguments.kind]
    if any(kind.is_cartesian for kind in kinds):
        raise InputError("a table has one entry for a class, which its Cartesian kernel follows")
    return {kind: [rest for own, rest in split if own in (kind, PLAIN)] for kind in kinds}


def _kind_and_rest(pipeline: str, target: str) -> tuple[Kind, str]:
    """The engine runs those two passes itself, so a table must not list them."""
    specs = specs_in(pipeline)
    if not (
        deciding := [each for each in specs if each.name in ("differentiate", "lower-precision")]
    ):
        return PLAIN, pipeline
    module = compile_class(KernelClass(Quartet(0, 0, 0, 0)), True, pipeline_text(deciding), target)
    _, kind = Kind.of_class(kernels_in(module)[0].kernel_class, spherical=True)
    return kind, pipeline_text(each for each in specs if each not in deciding) or "default"


def _check_tools(cases: list[Case]) -> None:
    """An estimate from the IR names no winner, so CUDA needs the compiler and its disassembler."""
    if cases[0].target == "cuda":
        find_disassembler(find_nvcc(cases[0].arch))
        return
    for case in cases:
        check_timeable(case.kernel_class)


def _as_the_engine_asks(quartet: Quartet) -> Quartet:
    """The higher shell of each pair comes first, and the higher pair is the bra."""
    pairs = sorted((sorted(quartet.pair(side), reverse=True) for side in Side), reverse=True)
    if (usual := Quartet(*pairs[0], *pairs[1])) != quartet:
        print(f"The engine computes class {quartet.name} as {usual.name}, so that one is tuned")
    return usual


def _check_arguments(arguments: argparse.Namespace) -> None:
    path = arguments.output
    if not path.lower().endswith(".json"):
        raise InputError(
            f"a table's name ends in .json, by which a pipeline knows it, not {path!r}"
        )
    check_writable(path)
    if len(set(arguments.arch or ())) > 1:
        raise InputError("a table is for one architecture; tune each into a file of its own")
    if arguments.arch and arguments.target != "cuda":
        raise InputError("--arch names a GPU, so it needs --target cuda")
    for pipeline in arguments.pipeline:
        if is_table(pipeline):
            raise InputError("a candidate is a list of passes, not a table")
        uses_plugins(pipeline, arguments.target)


def _table_so_far(arguments: argparse.Namespace) -> dict[str, Any]:
    path, target = arguments.output, arguments.target
    fresh = {
        "version": VERSION,
        "target": target,
        "arch": (arguments.arch or [USUAL_ARCH])[0] if target == "cuda" else None,
    }
    table = read_table(path) if os.path.exists(path) else fresh | {"classes": {}}
    if (table["target"], table.setdefault("arch", None)) != (target, fresh["arch"]):
        raise InputError(
            f"{path} is tuned for {table['arch'] or table['target']}; use another file"
        )
    return table


def _with_entry(arguments: argparse.Namespace, name: str, entry: dict[str, Any]) -> dict[str, Any]:
    """The table is read again, since another run may have added to it."""
    with locked(Path(arguments.output).resolve().parent):
        table = _table_so_far(arguments)
        table["classes"][name] = entry
        write_whole(arguments.output, (json.dumps(table, indent=1) + "\n").encode())
    return table


def _outcome(entry: dict[str, Any], seconds: float) -> str:
    result = "default stays"
    if "interval" in entry:
        result = "{:.2f}x ({:.2f} to {:.2f})".format(entry["speedup"], *entry["interval"])
    elif "speedup" in entry:
        result = f"{entry['speedup']:.2f}x by the model, on compiled code"
    return f"{result}; {entry['candidates']} candidates, {seconds:.0f} s"


def _result_of(trial: dict[str, Any]) -> str:
    if "ns" in trial:
        ratio = "{speedup:.2f}x ({speedup_low:.2f} to {speedup_high:.2f})".format(**trial)
        return f"{trial['ns']:9.1f} ns, {ratio} {trial['verdict']:9}"
    if "model_cycles" in trial:
        return "{model_cycles:9.1f} cycles, {spills_in_loop:5} bytes spilt in the loop".format(
            **trial
        )
    return "{estimated_cycles:9.1f} cycles as estimated from the IR only ".format(**trial)
