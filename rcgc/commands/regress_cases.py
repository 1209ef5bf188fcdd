"""Which kernels a run of `rcgc regress` covers."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

from rcgc.commands.arguments import chosen_quartets
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.errors import InputError
from rcgc.workbench.baselines import VERSION, Baseline
from rcgc.workbench.cases import Case
from rcgc.workbench.kinds import PLAIN, Kind

_USUAL_QUARTETS = ("1,0,1,0", "1,1,1,1", "2,0,2,0", "2,1,1,1", "2,2,1,1", "2,2,2,2")
_USUAL_PIPELINES = ("paper", "default")


def chosen_cases(arguments: argparse.Namespace, old: Baseline) -> list[Case]:
    """The baseline's cases. Flags select among them, or with --update add to them."""
    known = list(old.entries)
    if old.version < VERSION:
        # It has figures of plain kernels alone. The numbers of the others are checked all the same.
        every = (replace(case, target="cuda", arch=old.arch).relatives() for case in known)
        known = list(dict.fromkeys([*known, *(case for own in every for case in own)]))
    flags = arguments.pipeline, arguments.kind, arguments.arch, arguments.max_registers
    if known and not (chosen_quartets(arguments) or any(flags)):
        return known
    if arguments.update:
        return list(dict.fromkeys([*known, *_asked(arguments, old)]))
    return _selected(arguments, known)


def _selected(arguments: argparse.Namespace, known: list[Case]) -> list[Case]:
    """Each value that a flag names must be checked, or the run would pass for nothing."""

    def is_for(case: Case, quartet: Quartet) -> bool:
        return case.quartet == quartet or case in replace(case, quartet=quartet).of_all_kinds()

    def matches(flag: str, value: Any, case: Case) -> bool:
        return is_for(case, value) if flag == "quartet" else getattr(case, flag) == value

    named: dict[str, list[Any]] = {
        "quartet": chosen_quartets(arguments),
        "pipeline": arguments.pipeline or [],
        "kind": [*map(Kind.named, arguments.kind)],
        "arch": arguments.arch or [],
        "max_registers": [arguments.max_registers] * bool(arguments.max_registers),
    }
    selected = known
    for flag, values in named.items():
        if values:
            selected = [case for case in selected if any(matches(flag, v, case) for v in values)]
    # --lmax asks for whichever classes there are.
    named["quartet"] = [*map(Quartet.of, arguments.quartet or ())]
    for flag, value in ((flag, value) for flag, values in named.items() for value in values):
        own = (case for case in selected if flag != "quartet" or case.quartet == value)
        if not any(matches(flag, value, case) for case in own):
            text = value.name if flag == "quartet" else value
            raise InputError(f"the baseline has no such kernel of {flag} {text}; --update adds it")
    if not selected:
        raise InputError("the baseline has none of those classes")
    return selected


def _asked(arguments: argparse.Namespace, old: Baseline) -> Iterator[Case]:
    plain = [case for case in old.entries if case.kind == PLAIN] or list(old.entries)
    quartets = chosen_quartets(arguments) or [case.quartet for case in plain]
    pipelines = arguments.pipeline or [case.pipeline for case in plain] or _USUAL_PIPELINES
    archs = arguments.arch or [case.arch for case in plain if case.arch] or [old.arch]
    caps = [arguments.max_registers] if arguments.max_registers else []
    caps = caps or [case.max_registers for case in plain if case.arch] or [None]
    choices: Any = quartets or map(Quartet.of, _USUAL_QUARTETS), pipelines, archs, caps
    for quartet, pipeline, arch, cap in product(*map(dict.fromkeys, choices)):
        case = Case(quartet, pipeline, "cuda", PLAIN, arch, cap)
        named = [replace(case, kind=Kind.named(name)) for name in arguments.kind]
        for each in named or case.of_all_kinds():
            yield from sorted(each.on_targets(), key=lambda own: own.target != old.target)
