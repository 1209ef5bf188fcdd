"""`rcgc-opt --list-passes`"""

from __future__ import annotations

import dataclasses
import inspect
import textwrap
from collections.abc import Iterator

from xdsl.passes import ModulePass

from rcgc.passes.manager.named import DEFAULTS, PAPER
from rcgc.passes.manager.parsing import choices_of, options_of
from rcgc.passes.manager.phases import phase_of
from rcgc.passes.manager.plugins import outside_passes
from rcgc.passes.manager.registry import PASSES


def _described(each: type[ModulePass]) -> Iterator[str]:
    yield f"  {each.name}"
    summary = inspect.cleandoc(vars(each).get("__doc__") or "")
    # A dataclass without a docstring gets its signature for one.
    if not summary.startswith(f"{each.__name__}("):
        yield from _wrapped(summary)
    yield f"      phase: {phase_of(each)}"
    for name, option in options_of(each).items():
        choices = "|".join(map(str, choices_of(each, name)))
        usual = (
            "required" if option.default is dataclasses.MISSING else f"default: {option.default}"
        )
        yield f"      {name}={choices or '...'} ({usual})"


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(
        " ".join(text.split()), 96, initial_indent="    ", subsequent_indent="    "
    )


def pass_list() -> str:
    # First, since loading them adds to the axis rules.
    plugins = outside_passes()
    lines = ["Passes:", *(line for load in PASSES.values() for line in _described(load()))]
    if plugins:
        lines += ["", "From plug-ins:", *(line for p in plugins.values() for line in _described(p))]
    lines += ["", "Pipelines:"]
    for name, text in {
        "paper": PAPER,
        **{f"default, for {t}": p for t, p in DEFAULTS.items()},
    }.items():
        lines += [f"  {name}", *_wrapped(text.replace(",", ", "))]
    return "\n".join([*lines, "", "xDSL's own passes, such as cse and dce, work too.", ""])
