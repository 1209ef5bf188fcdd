"""Finding the best pipeline for one class.

Worker processes check, print and compile the candidates for a slot. For C, the new kernels then
race the best so far, and the winner must beat `default` again in a new process. For CUDA, the model
judges the compiled code, and the estimate from the IR only rules out the hopeless.
"""

from __future__ import annotations

import json
import math
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from rcgc.backends.cpu.spills import vector_registers
from rcgc.backends.cpu.toolchain import find_toolchain
from rcgc.backends.cuda.sass import machine_code
from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.backends.kernels.cache import checksum
from rcgc.backends.system.files import WriteError, write_whole
from rcgc.backends.system.workers import Workers
from rcgc.dialects.errors import Error, PipelineError
from rcgc.passes.analyses.traffic import REGISTERS
from rcgc.passes.manager.plugins import load_pass_plugin
from rcgc.workbench.cases import Case, silenced
from rcgc.workbench.gate import first_fault
from rcgc.workbench.kinds import Kind
from rcgc.workbench.measure import (
    MODEL_MARGIN,
    Figures,
    Measurement,
    add_machine_code,
    build_into,
    counted,
)
from rcgc.workbench.search_space import slots_for
from rcgc.workbench.timing import race, race_afresh

# The estimate can be off by nearly this factor, so all candidates within it of the best compile.
_HOPELESS = 2.0
# Within a search, small gains may add up. The winner must still clear the model's margin.
_LEAST_STEP = 0.003
_COMPILED_FIGURES = ("model_cycles", "registers", "spills_in_loop", "spills")


class Candidate(NamedTuple):
    pipeline: str
    code: Path | None
    """Where its binary, or for CUDA its counts, lie. None if it was not compiled."""
    figures: Figures
    failure: str = ""


_load_once = cache(load_pass_plugin)


def _compiled_figures(found: Measurement, kept: Path) -> Figures:
    if not kept.exists():
        add_machine_code(found, machine_code(found.source, find_nvcc(found.case.arch)))
        write_whole(kept, json.dumps({n: found.figures[n] for n in _COMPILED_FIGURES}).encode())
    return dict(json.loads(kept.read_bytes()))


def _built(
    start: Case, folder: Path, plugins: Sequence[str], most_cycles: float, pipeline: str
) -> Candidate:
    """Runs in a worker. Pipelines that print the same code share what is made of it."""
    try:
        with silenced():
            for plugin in plugins:
                _load_once(plugin)
            found = counted(replace(start, pipeline=pipeline), always_check=True)
        if found.kernel.kernel_class != start.kernel_class:
            raise PipelineError(f"it makes class {found.kernel.kernel_class.name}")
        path = folder / checksum(found.source.encode())
        if start.target == "c":
            return Candidate(
                pipeline, path if path.exists() else build_into(path, found.source), {}
            )
        estimate = {"estimated_cycles": found.figures["model_cycles"]}
        if found.figures["model_cycles"] > most_cycles:
            return Candidate(pipeline, None, estimate)
        return Candidate(pipeline, path, estimate | _compiled_figures(found, path))
    except WriteError:
        # A full disk is not the candidate's fault.
        raise
    except Error as error:
        return Candidate(pipeline, None, {}, str(error))


class Tuner:
    def __init__(self, workers: Workers, plugins: Sequence[str]) -> None:
        """The workers load `plugins`."""
        self._workers, self._plugins = workers, plugins
        self.rejected: dict[str, str] = {}
        """Why candidates for the latest class failed, and one pipeline for each reason."""

    def tune(self, start: Case, further: Sequence[str]) -> dict[str, Any]:
        """The entry of `start`'s kernel in the table. `further` are whole pipelines to try too."""
        self.rejected, self._start = {}, start
        self._tried: dict[str, Candidate] = {}
        self._changes: dict[str, str] = {}
        with tempfile.TemporaryDirectory(dir=self._workers.scratch) as folder:
            self._build = partial(_built, start, Path(folder), self._plugins)
            best = self._search(further)
            gain = self._confirmed(best) if best.code != self._usual.code else {}
        trials = [
            {"change": self._changes.get(each.pipeline, each.pipeline), "pipeline": each.pipeline}
            | each.figures
            for each in self._tried.values()
            if not each.failure
        ]
        return {"pipeline": "default", **gain, "candidates": len(self._tried), "trials": trials}

    def _search(self, further: Sequence[str]) -> Candidate:
        target = self._start.target
        registers = REGISTERS["cuda"] if target == "cuda" else vector_registers(find_toolchain())
        slots = slots_for(self._start.kernel_class, target, registers)
        chosen = {slot: choices[0] for slot, choices in slots.items()}
        (best,) = self._candidates([_joined(chosen)], None)
        if best.failure:
            raise PipelineError(best.failure)
        self._usual, self._changes[best.pipeline] = best, "default"
        for slot, choices in slots.items():
            by_pipeline = {_joined(chosen | {slot: choice}): choice for choice in choices}
            for pipeline, choice in by_pipeline.items():
                self._changes.setdefault(pipeline, f"{slot}: {choice or 'none'}")
            best = self._best(best, self._candidates(list(by_pipeline), best))
            chosen[slot] = by_pipeline[best.pipeline]
        return self._best(best, self._candidates(further, None))

    def _candidates(self, pipelines: Sequence[str], rival: Candidate | None) -> list[Candidate]:
        """Without a `rival`, none is hopeless."""
        estimate = rival.figures.get("estimated_cycles", math.inf) if rival else math.inf
        new = [pipeline for pipeline in dict.fromkeys(pipelines) if pipeline not in self._tried]
        for each in self._workers.map(partial(self._build, _HOPELESS * estimate), new):
            self._tried[each.pipeline] = each
            if each.failure:
                self.rejected.setdefault(each.failure, each.pipeline)
        return [self._tried[pipeline] for pipeline in pipelines]

    def _best(self, present: Candidate, candidates: list[Candidate]) -> Candidate:
        """`present`, unless another is clearly faster."""
        rivals = [each for each in candidates if each.code is not None]
        gains = (
            self._modelled(present, rivals) if self._start.arch else self._raced(present, rivals)
        )
        ranked = sorted(gains, key=gains.__getitem__, reverse=True)
        return self._tried[next(filter(self._is_sound, ranked), present.pipeline)]

    def _is_sound(self, pipeline: str) -> bool:
        """The FP32 and the Cartesian kernels follow an entry too, and a plug-in may vary."""
        case = replace(self._start, pipeline=pipeline)
        kinds = (Kind(case.kind.form, *flags) for flags in product((False, True), repeat=2))
        fault = case.has_plugins and first_fault(replace(case, kind=kind) for kind in kinds)
        if fault:
            self.rejected.setdefault(str(fault[1]), pipeline)
            self._tried[pipeline] = Candidate(pipeline, None, {}, str(fault[1]))
        return not fault

    def _modelled(self, present: Candidate, rivals: list[Candidate]) -> dict[str, float]:
        """The model is too rough to be trusted with trading more spills for something else."""
        most_spills = self._usual.figures["spills_in_loop"]
        gains = {
            each.pipeline: present.figures["model_cycles"] / each.figures["model_cycles"]
            for each in rivals
            if each.figures["spills_in_loop"] <= most_spills
        }
        return {pipeline: gain for pipeline, gain in gains.items() if gain > 1 + _LEAST_STEP}

    def _raced(self, present: Candidate, rivals: list[Candidate]) -> dict[str, float]:
        binaries: list[Any] = list(dict.fromkeys(each.code for each in (present, *rivals)))
        timings = race(self._start.kernel_class, True, binaries)
        gains = {}
        for each in (present, *rivals):
            timing = timings[binaries.index(each.code)]
            if not each.figures:
                each.figures.update({k: v for k, v in timing.figures.items() if k != "ns_samples"})
            if timing.verdict == "faster":
                gains[each.pipeline] = timing.speedup.median
        return gains

    def _confirmed(self, best: Candidate) -> dict[str, Any]:
        """What the entry says of a winner. Nothing, if its gain over `default` does not hold."""
        usual = self._usual
        if self._start.arch:
            gain = usual.figures["model_cycles"] / best.figures["model_cycles"]
            is_clear = gain >= 1 + MODEL_MARGIN
            return {"pipeline": best.pipeline, "speedup": round(gain, 3)} if is_clear else {}
        binaries: list[Any] = [usual.code, best.code]
        timing = race_afresh(self._start.kernel_class, True, binaries)[1]
        middle, *interval = (round(each, 3) for each in timing.speedup)
        entry = {"pipeline": best.pipeline, "speedup": middle, "interval": interval}
        return entry if timing.verdict == "faster" else {}


def _joined(chosen: dict[str, str]) -> str:
    return ",".join(filter(None, chosen.values()))
