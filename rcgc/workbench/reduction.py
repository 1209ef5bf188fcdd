"""Shrinking a failing class and pipeline, for as long as it fails in the same way."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

from rcgc.backends.interpreter.check import run_checked
from rcgc.backends.kernels.store import emitter_for
from rcgc.dialects.eri.layouts import Layout
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.errors import PipelineError
from rcgc.passes.manager.syntax import pipeline_text, specs_in
from rcgc.workbench.cases import Case, silenced
from rcgc.workbench.repeating import VARIES, varies


def failure_of(case: Case) -> str | None:
    try:
        with silenced():
            run_checked(module := case.module(), case.pipeline, case.target, every_pass=True)
            emitter_for(case.target)(module)
    except PipelineError as error:
        return str(error)
    return VARIES if case.has_plugins and varies(case) else None


def kind_of(failure: str | None) -> str | None:
    """The pass and what it did, without the node or the numbers, which differ between classes."""
    return failure and re.sub(r"\b(e\d|a\d|am)\w*|\d+", "", failure.partition(": ")[0])


def _smaller(case: Case) -> Iterator[Case]:
    """Classes first, smallest first, since they make every later trial cheap."""
    quartets = (Quartet(*each) for each in product(*(range(l + 1) for l in case.quartet)))
    for quartet in sorted(quartets, key=lambda q: (sum(q), Layout.before_hrr(q).size))[:-1]:
        yield replace(case, quartet=quartet)
    passes = specs_in(str(case.pipeline))
    for place in reversed(range(len(passes))):
        yield replace(case, pipeline=pipeline_text(passes[:place] + passes[place + 1 :]))
    for place, each in enumerate(passes):
        for dropped in each.parameters:
            options = {name: value for name, value in each.parameters.items() if name != dropped}
            plainer = replace(each, parameters=options)
            changed = [*passes[:place], plainer, *passes[place + 1 :]]
            yield replace(case, pipeline=pipeline_text(changed))


def reductions(case: Case, still_fails: Callable[[Case], bool]) -> Iterator[Case]:
    """Ever smaller cases. In the last, no shell, pass or option can go."""
    tried: set[Case] = set()
    while True:
        for smaller in _smaller(case):
            if smaller not in tried:
                tried.add(smaller)
                if still_fails(smaller):
                    yield (case := smaller)
                    break
        else:
            return
