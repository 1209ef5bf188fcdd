"""Shrinking a failing class and pipeline, for as long as it fails in the same way."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from xdsl.utils.arg_spec import ArgSpec

from rcgc.backends.interpreter.check import checked_class
from rcgc.backends.kernels.store import emitter_for
from rcgc.dialects.eri.shells import KernelClass, Layout, Quartet
from rcgc.dialects.errors import PipelineError


class Case(NamedTuple):
    quartet: Quartet
    passes: tuple[ArgSpec, ...]

    @property
    def pipeline(self) -> str:
        return ",".join(map(str, self.passes))


def failure_of(case: Case, target: str, is_single: bool) -> str | None:
    try:
        wanted = KernelClass(case.quartet, is_single=is_single)
        emitter_for(target)(checked_class(wanted, True, case.pipeline, target, every_pass=True))
    except PipelineError as error:
        return str(error)
    return None


def kind_of(failure: str | None) -> str | None:
    """The pass and what it did, without the node or the numbers, which differ between classes."""
    return failure and re.sub(r"\b(e\d|a\d|am)\w*|\d+", "", failure.partition(": ")[0])


def _smaller(case: Case) -> Iterator[Case]:
    """Classes first, smallest first, since they make every later trial cheap."""
    quartets = (Quartet(*each) for each in product(*(range(l + 1) for l in case.quartet)))
    for quartet in sorted(quartets, key=lambda q: (sum(q), Layout.before_hrr(q).size))[:-1]:
        yield case._replace(quartet=quartet)
    passes = case.passes
    for place in reversed(range(len(passes))):
        yield case._replace(passes=passes[:place] + passes[place + 1 :])
    for place, each in enumerate(passes):
        for dropped in each.parameters:
            options = {name: value for name, value in each.parameters.items() if name != dropped}
            plainer = replace(each, parameters=options)
            yield case._replace(passes=(*passes[:place], plainer, *passes[place + 1 :]))


def reductions(case: Case, still_fails: Callable[[Case], bool]) -> Iterator[Case]:
    """Ever smaller cases. In the last, no shell, pass or option can go."""
    tried: set[tuple[Quartet, str]] = set()
    while True:
        for smaller in _smaller(case):
            if (key := (smaller.quartet, smaller.pipeline)) not in tried:
                tried.add(key)
                if still_fails(smaller):
                    yield (case := smaller)
                    break
        else:
            return
