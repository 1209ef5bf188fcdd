"""`rcgc regress`"""

from __future__ import annotations

import argparse
import contextlib
import os
from collections.abc import Iterator

from rcgc.backends.cuda.sass import find_disassembler
from rcgc.backends.cuda.toolchain import Nvcc, find_nvcc
from rcgc.backends.system.files import check_writable, write_whole
from rcgc.commands.guard import one_line
from rcgc.commands.regress_cases import chosen_cases
from rcgc.dialects.errors import BackendError, FaultyPassError, InputError, PipelineError
from rcgc.passes.analyses.shared_memory import USUAL_ARCH
from rcgc.workbench.baselines import VERSION, Baseline, Change, Outcome, baseline_text, settings_of
from rcgc.workbench.cases import Case, silenced
from rcgc.workbench.kinds import PLAIN
from rcgc.workbench.measure import Measurement, compiled, counted, nvcc_release
from rcgc.workbench.repeating import check_repeatable
from rcgc.workbench.tables import json_text, junit_text, text_table


def run(arguments: argparse.Namespace) -> int:
    _check_outputs(arguments)
    old = _baseline_so_far(arguments)
    cases = chosen_cases(arguments, old)
    compilers = _compilers(cases, old.target)
    release = next(map(nvcc_release, compilers.values()), None)
    if arguments.update and old.nvcc and not release:
        raise InputError(
            f"updating {arguments.baseline} here would lose its spills, for lack of nvcc"
        )
    if not arguments.update and release and release != old.nvcc:
        print(f"Spills are not compared: nvcc is {release}, and was {one_line(old.nvcc)}")
        compilers = {}
    gate = _Gate(old.target, compilers, goes_on=bool(arguments.json or arguments.junit))
    found = gate.outcomes(cases)
    _report_refusals(found)
    if arguments.update:
        write_whole(
            arguments.baseline, baseline_text(old.target, old.arch, release, found).encode()
        )
        print(f"Recorded {len(cases)} kernels in {one_line(arguments.baseline)}")
        return 0
    rows = [change for case, each in found.items() for change in old.changes(case, each)]
    worse = dict.fromkeys(row.case for row in rows if row.verdict == "WORSE")
    reasons = {
        case: old.explanation(each) for case in worse if not isinstance(each := found[case], str)
    }
    rows += gate.faults
    _print_changes(rows, reasons, old, cases)
    _write_changes(arguments, cases, rows, reasons)
    return int(any(row.verdict != "better" for row in rows))


def _check_outputs(arguments: argparse.Namespace) -> None:
    outputs = list(filter(None, (arguments.json, arguments.junit)))
    files = {os.path.realpath(path) for path in (*outputs, arguments.baseline)}
    if outputs and (arguments.update or "-" in outputs or len(files) <= len(outputs)):
        raise InputError("--json and --junit write a comparison, each to a file of their own")
    for output in outputs:
        check_writable(output)
    if arguments.update:
        check_writable(arguments.baseline)


def _baseline_so_far(arguments: argparse.Namespace) -> Baseline:
    if arguments.update and not os.path.exists(arguments.baseline):
        arch = (arguments.arch or [USUAL_ARCH])[0]
        return Baseline(VERSION, arguments.target or "cuda", arch, None, {}, {})
    old = Baseline.read(arguments.baseline)
    if arguments.target not in (None, old.target):
        raise InputError(f"the baseline {arguments.baseline} is for {old.target}; use another file")
    return old


def _compilers(cases: list[Case], target: str) -> dict[str, Nvcc]:
    """By architecture."""
    archs = dict.fromkeys(case.arch for case in cases if case.target == target == "cuda")
    compilers: dict[str, Nvcc] = {}
    try:
        compilers = {arch: find_nvcc(arch) for arch in archs}
        for nvcc in compilers.values():
            find_disassembler(nvcc)
    except BackendError as error:
        what = "The places of spills" if compilers else "Spills"
        print(f"{what} are not measured: {one_line(error)}")
    return compilers


class _Gate:
    """With `goes_on`, as for a file of results, a wrong kernel is just one more failure."""

    def __init__(self, target: str, compilers: dict[str, Nvcc], goes_on: bool) -> None:
        self._target, self._compilers, self._goes_on = target, compilers, goes_on
        self._refused: dict[Case, str] = {}
        self.faults: list[Change] = []

    def outcomes(self, cases: list[Case]) -> dict[Case, Outcome]:
        found: dict[Case, Outcome] = {each.case: each for each in compiled(self._jobs(cases))}
        found |= self._refused
        return {case: found[case] for case in cases if case in found}

    def _jobs(self, cases: list[Case]) -> Iterator[tuple[Measurement, Nvcc | None]]:
        for case in cases:
            is_main = case.kind == PLAIN and case.target == self._target
            try:
                yield (
                    self._counted(case, is_main),
                    self._compilers.get(case.arch) if is_main else None,
                )
            except PipelineError as error:
                if not (is_main or isinstance(error, FaultyPassError)):
                    self._refused[case] = one_line(error)
                elif self._goes_on:
                    self.faults.append(Change(case, "check", "passed", one_line(error), "WRONG"))
                else:
                    raise

    @staticmethod
    def _counted(case: Case, is_main: bool) -> Measurement:
        if is_main:
            case.warn_of_its_table()
        with contextlib.nullcontext() if is_main else silenced():
            found = counted(case, always_check=True)
        check_repeatable(case, even_if_ours=is_main)
        return found


def _report_refusals(found: dict[Case, Outcome]) -> None:
    """A pipeline that takes no kernel at all has not been checked."""
    for pipeline in dict.fromkeys(case.pipeline for case in found):
        own = [each for case, each in found.items() if case.pipeline == pipeline]
        if refusals := [each for each in own if isinstance(each, str)]:
            if len(refusals) == len(own):
                raise PipelineError(refusals[0])
            print(one_line(f"{pipeline} refuses {len(refusals)} kernels, as {refusals[0]}"))


def _print_changes(
    rows: list[Change], reasons: dict[Case, str], old: Baseline, cases: list[Case]
) -> None:
    if rows:
        print(text_table([{k: one_line(v) for k, v in _listed(row).items()} for row in rows]))
    for case, reason in reasons.items():
        print(one_line(f"In {case}, under {case.pipeline}: {reason}"))
    if old.version < VERSION:
        print("This baseline lacks the newer figures and the other kinds; --update adds them")
    worse = sum(row.verdict != "better" for row in rows)
    recorded = sum(case in old.entries for case in cases)
    print(f"{recorded} kernels: {worse} figures worse, {len(rows) - worse} better")


def _listed(row: Change) -> dict[str, object]:
    *settings, pipeline = settings_of(row.case).items()
    changed = {name: value for name, value in row._asdict().items() if name != "case"}
    return dict([*settings, *changed.items(), pipeline])


def _write_changes(
    arguments: argparse.Namespace, cases: list[Case], rows: list[Change], reasons: dict[Case, str]
) -> None:
    results, failures = [], {}
    for case in cases:
        own = [row for row in rows if row.case == case]
        worse = [f"{r.figure}: {r.baseline} to {r.now}" for r in own if r.verdict != "better"]
        reason = {"reason": reasons[case]} if case in reasons else {}
        *settings, pipeline = map(one_line, settings_of(case).values())
        failures[" ".join(settings), pipeline] = "; ".join([*worse, *reason.values()])
        outcome = {"passed": not worse, "changes": [*map(_listed, own)]}
        results.append(settings_of(case) | outcome | reason)
    if arguments.json:
        passed = not any(failures.values())
        write_whole(arguments.json, json_text(passed=passed, kernels=results).encode())
    if arguments.junit:
        write_whole(arguments.junit, junit_text("rcgc regress", failures).encode())
