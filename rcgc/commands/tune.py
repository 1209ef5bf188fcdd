"""`rcgc tune`. The table is saved after every class, so a stopped run goes on where it was."""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import signal
import sys
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any

from rcgc.backends.kernels.cache import usable_cores, uses_plugins
from rcgc.commands.arguments import chosen_quartets
from rcgc.commands.guard import one_line
from rcgc.dialects.eri.shells import Quartet, canonical_quartets
from rcgc.dialects.errors import BackendError, InputError
from rcgc.formats.files import check_writable, write_whole
from rcgc.passes.manager.tables import VERSION, is_table, read_table
from rcgc.workbench.tuner import Tuner


def run(arguments: argparse.Namespace) -> int:
    table = _table_so_far(arguments)
    asked = chosen_quartets(arguments) or canonical_quartets(2)
    quartets = [each for each in asked if arguments.again or each.name not in table["classes"]]
    if done := len(asked) - len(quartets):
        print(f"{one_line(arguments.output)} has {done} of these classes; --again tunes them too")
    # Forked workers have the plug-ins that were loaded. Ctrl-C is for this process alone.
    workers = ProcessPoolExecutor(
        usable_cores(),
        multiprocessing.get_context("fork"),
        signal.signal,
        (signal.SIGINT, signal.SIG_IGN),
    )
    try:
        _tune(Tuner(workers, table["arch"], arguments.pipeline), quartets, table, arguments.output)
    except BrokenExecutor:
        raise BackendError("a worker has died; run the command again to go on") from None
    finally:
        workers.shutdown(cancel_futures=True)
    winners = sum(table["classes"][each.name]["pipeline"] != "default" for each in asked)
    print(f"{one_line(arguments.output)}: {winners} of {len(asked)} classes beat the default")
    return 0


def _table_so_far(arguments: argparse.Namespace) -> dict[str, Any]:
    path, target = arguments.output, arguments.target
    if not path.lower().endswith(".json"):
        raise InputError(
            f"a table's name ends in .json, by which a pipeline knows it, not {path!r}"
        )
    check_writable(path)
    for pipeline in arguments.pipeline:
        if is_table(pipeline):
            raise InputError("a candidate is a list of passes, not a table")
        uses_plugins(pipeline, target)
    fresh = {
        "version": VERSION,
        "target": target,
        "arch": arguments.arch if target == "cuda" else None,
    }
    table = read_table(path) if os.path.exists(path) else fresh | {"classes": {}}
    if (table["target"], table.setdefault("arch", None)) != (target, fresh["arch"]):
        raise InputError(
            f"{path} is tuned for {table['arch'] or table['target']}; use another file"
        )
    return table


def _tune(tuner: Tuner, quartets: list[Quartet], table: dict[str, Any], path: str) -> None:
    for number, quartet in enumerate(quartets, start=1):
        start = time.perf_counter()
        entry = table["classes"][quartet.name] = tuner.tune(quartet)
        write_whole(path, (json.dumps(table, indent=1) + "\n").encode())
        for failure, pipeline in tuner.rejected.items():
            print(one_line(f"{quartet.name}: rejected {pipeline}: {failure}"), file=sys.stderr)
        result = "default stays"
        if "speedup" in entry:
            result = "{:.2f}x ({:.2f} to {:.2f})".format(entry["speedup"], *entry["interval"])
        effort = f"{entry['candidates']} candidates, {time.perf_counter() - start:.0f} s"
        print(f"[{number}/{len(quartets)}] {quartet.name}: {result}; {effort}", flush=True)
