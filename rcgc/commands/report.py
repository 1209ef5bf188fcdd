"""`rcgc report`: one row for each class and pipeline, as a table, a page or a figure."""

from __future__ import annotations

import argparse
import contextlib
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

from rcgc.backends.cpu.toolchain import find_toolchain
from rcgc.backends.cuda.sass import find_disassembler
from rcgc.backends.cuda.toolchain import Nvcc
from rcgc.backends.kernels.store import uses_plugins
from rcgc.backends.system.files import check_writable, write_whole
from rcgc.commands.arguments import chosen_quartets
from rcgc.commands.guard import one_line
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.errors import BackendError, InputError
from rcgc.passes.analyses.bounds import lower_bound
from rcgc.passes.analyses.counts import vrr_graphs
from rcgc.passes.analyses.dag import Dag
from rcgc.passes.analyses.shared_memory import USUAL_ARCH
from rcgc.workbench.ablations import ablations
from rcgc.workbench.cases import Case
from rcgc.workbench.comparison import Entrant, Group, Variant
from rcgc.workbench.diagnostics import read_module
from rcgc.workbench.documents import FIGURE_FORMS, FORMS, Report
from rcgc.workbench.kinds import Kind
from rcgc.workbench.measure import (
    Compiler,
    add_model_verdicts,
    compiled,
    compiler_for,
    compiler_name,
    counted,
    timed,
)
from rcgc.workbench.timing import processor

_USUAL_QUARTETS = ("1,1,1,1", "2,2,1,1", "2,2,2,2")
_COMPILED_NOTE = (
    "Registers and spills are the compiler's, in bytes. model_cycles is a model of an A100 on the"
    " compiled counts. Nothing ran on a GPU."
)
_ESTIMATED_NOTE = "model_cycles is only estimated from the IR, so it names no winner: {}."
_TIME_NOTE = (
    "CPU time is of the same pipelines for the C target, on this machine: ns for each contracted"
    " quartet, and the speedup over the first pipeline, each with its 95% interval."
)


def run(arguments: argparse.Namespace) -> int:
    outputs = {path: _form_of(path) for path in arguments.output or ["rcgc-report.html"]}
    is_profile = bool(arguments.molecule or arguments.basis)
    _check_flags(arguments, is_profile, set(outputs.values()))
    with contextlib.redirect_stdout(sys.stderr if "-" in outputs else sys.stdout):
        report = _profile(arguments) if is_profile else _compare(arguments)
        for path in (path for path in outputs if path != "-"):
            write_whole(path, report.content(outputs[path]))
            print(f"Wrote {one_line(path)}")
    if "-" in outputs:
        sys.stdout.write(report.content("csv").decode())
    return 0


def _form_of(path: str) -> str:
    if path == "-":
        return "csv"
    ending = Path(path).suffix.lower()[1:]
    if (form := {"": "html", "htm": "html"}.get(ending, ending)) not in FORMS:
        raise InputError(f"a report is one of .{', .'.join(FORMS)}, not .{ending}")
    check_writable(path)
    return form


def _check_flags(arguments: argparse.Namespace, is_profile: bool, forms: set[str]) -> None:
    if arguments.target == "c" and (arguments.arch or arguments.max_registers):
        raise InputError("--arch and --max-registers are a GPU's, so they need --target cuda")
    if arguments.ablations and (arguments.pipeline or arguments.files or arguments.time):
        raise InputError("--ablations has its own pipelines and kinds, and takes no --time")
    if arguments.files and (chosen_quartets(arguments) or arguments.kind or arguments.cart):
        raise InputError("a file of IR says its class and its kind, so it takes no flag for those")
    if is_profile and forms & set(FIGURE_FORMS):
        raise InputError("a build's profile has no curves, so it is .html, .csv or .json")
    for pipeline in arguments.pipeline or ():
        uses_plugins(pipeline, arguments.target)


def _profile(arguments: argparse.Namespace) -> Report:
    from rcgc.commands.build_profile import profile

    return profile(arguments)


def _variants(arguments: argparse.Namespace) -> list[Variant]:
    """A pipeline that is given twice stays, as a control."""
    if arguments.ablations:
        return list(ablations())
    if arguments.files:
        pairs = product(arguments.files, arguments.pipeline or [""])
        return [Variant(pipeline, {"file": file}) for file, pipeline in pairs]
    return [Variant(pipeline) for pipeline in arguments.pipeline or ["paper", "default"]]


def _starts(arguments: argparse.Namespace, variant: Variant) -> Iterator[Case]:
    if "file" in variant.columns:
        module = read_module(variant.columns["file"])
        yield Case.starting_from(module, variant.pipeline, arguments.target)
        return
    quartets = chosen_quartets(arguments) or map(Quartet.of, _USUAL_QUARTETS)
    for quartet, name in product(quartets, dict.fromkeys(arguments.kind or ["plain"])):
        kind = Kind.named(name + "+cartesian" * bool(arguments.cart))
        yield Case(quartet, variant.pipeline, arguments.target, kind)


def _lineups(arguments: argparse.Namespace, variants: list[Variant]) -> list[dict[int, Case]]:
    """For each class, kind and architecture: the cases, by their variants' numbers."""
    lineups: dict[object, dict[int, Case]] = defaultdict(dict)
    for number, variant in enumerate(variants, start=1):
        for start, arch in product(_starts(arguments, variant), arguments.arch or [USUAL_ARCH]):
            kind = start.kind._replace(is_cartesian=True) if variant.is_cartesian else start.kind
            case = replace(start, kind=kind, arch=arch, max_registers=arguments.max_registers)
            case.warn_of_its_table()
            lineups[start.quartet, start.kind, arch][number] = case
    return list(lineups.values())


def _compilers(cases: list[Case], is_wanted: bool) -> tuple[dict[str, Compiler], str]:
    """By architecture, and what the report must say of them."""
    compilers: dict[str, Compiler] = {}
    is_cuda = cases[0].target == "cuda"
    if not is_wanted:
        return {}, _ESTIMATED_NOTE.format("--spills compiles the kernels") * is_cuda
    try:
        for arch, case in {case.arch: case for case in cases}.items():
            compilers[arch] = compiler_for(case)
        for nvcc in (each for each in compilers.values() if isinstance(each, Nvcc)):
            find_disassembler(nvcc)
    except BackendError as error:
        note = _ESTIMATED_NOTE if is_cuda else "There are no figures from a compiler: {}."
        return compilers, note.format(error)
    return compilers, _COMPILED_NOTE * is_cuda


def _compare(arguments: argparse.Namespace) -> Report:
    variants, is_brief = _variants(arguments), arguments.lmax is not None
    lineups = _lineups(arguments, variants)
    cases = [case for lineup in lineups for case in lineup.values()]
    compilers, note = _compilers(cases, arguments.spills or arguments.ablations or not is_brief)
    names = {arch: compiler_name(each) for arch, each in compilers.items()}
    found = iter(compiled((counted(case), compilers.get(case.arch)) for case in cases))
    groups = [[Entrant(n, variants[n - 1], next(found)) for n in lineup] for lineup in lineups]
    for group in groups:
        # An ablation is held against the paper under the same reading.
        for is_backward in (False, True):
            add_model_verdicts([e.found for e in group if e.variant.is_backward == is_backward])
        for each in (entrant.found for entrant in group):
            each.figures |= {"compiler": names[each.case.arch]} if each.case.arch in names else {}
            if arguments.bounds or not (is_brief or arguments.ablations):
                dags = map(Dag.of, vrr_graphs(each.kernel))
                each.figures["lower_bound"] = max(map(lower_bound, dags))
    notes = [f"Target: {arguments.target}.", note, _TIME_NOTE * arguments.time]
    report = Report(arguments.target, " ".join(filter(None, notes)), variants, groups)
    print(report.summary())
    if arguments.time:
        _add_times(groups)
    return report


def _add_times(groups: list[Group]) -> None:
    """Also prints each class's result as it comes."""
    machine = {"machine": processor(), "timed_compiler": compiler_name(find_toolchain())}
    print(f"\nTimes on {machine['machine']}, with {machine['timed_compiler']}:")
    for group in groups:
        timings = timed([each.found for each in group])
        for each, timing in zip(group, timings, strict=True):
            each.found.figures |= timing.figures | machine
        first = f"{group[0].number}: {timings[0].figures['ns']:8.1f} ns"
        others = (f"{e.number}: {t!s:32}" for e, t in zip(group[1:], timings[1:], strict=True))
        name = group[0].found.kernel.kernel_class.name
        print("  ".join([name, first, *others]).rstrip(), flush=True)
