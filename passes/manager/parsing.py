"""From a pipeline's text to its passes."""

from __future__ import annotations

import dataclasses
import difflib
import re
from collections.abc import Sequence
from typing import Any, Literal, get_args, get_origin, get_type_hints

from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass
from xdsl.universe import Universe
from xdsl.utils.arg_spec import ArgSpec, parse_pipeline
from xdsl.utils.exceptions import ArgSpecParseError

from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.errors import PipelineError
from rcgc.passes.manager.named import DEFAULTS, PAPER
from rcgc.passes.manager.plugins import plugin_passes
from rcgc.passes.manager.registry import PASSES
from rcgc.passes.manager.tables import is_table, pipeline_for

LONGEST_PIPELINE = 10_000


_ANCHORS = ("builtin.module", "recurrence.kernel", "recurrence.function", "any")


def parse_passes(text: str, target: str) -> tuple[ModulePass, ...]:
    """Accepts xDSL's `a,b{x=1}`, MLIR's nesting, and the names of pipelines among passes."""
    if is_table(text):
        text = pipeline_for(text, target, None)
    if len(text) > LONGEST_PIPELINE:
        raise PipelineError(f"the pipeline exceeds the limit of {LONGEST_PIPELINE:,} characters")
    # xDSL takes a dot or a slash only between quotes.
    text = _flattened(re.sub(r'(?<=[{ ]file=)[^\s"{}\\]+', r'"\g<0>"', text))
    try:
        specs = list(parse_pipeline(",".join(part.strip() for part in text.split(","))))
    except (ArgSpecParseError, ValueError) as error:
        cause = str(error).strip().splitlines()[-1].strip()
        raise PipelineError(f"cannot parse the pipeline {text[:200]!r}: {cause}") from None
    named = {"paper": PAPER, "default": DEFAULTS[target]}
    passes: list[ModulePass] = []
    for spec in specs:
        if spec.name in named:
            if spec.parameters:
                raise PipelineError(f"the pipeline {spec.name} takes no options")
            for each in parse_passes(named[spec.name], target):
                object.__setattr__(each, "_in_named_pipeline", True)
                passes.append(each)
            continue
        passes.append(_instantiate(_find_pass(spec.name), spec))
    return tuple(passes)


def passes_for(module: ModuleOp, text: str, target: str) -> tuple[ModulePass, ...]:
    """As `parse_passes`, but a table gives the passes for this module's class."""
    classes = {kernel.kernel_class for kernel in kernels_in(module)} if is_table(text) else ()
    chosen = {pipeline_for(text, target, each) for each in classes} or {text}
    if len(chosen) > 1:
        raise PipelineError("the table has different pipelines for this module's kernels")
    return parse_passes(chosen.pop(), target)


def _flattened(text: str) -> str:
    """Without `builtin.module(...)` and the like: every pass finds its own ops in the module."""
    depth = 0

    def strip(match: re.Match[str]) -> str:
        nonlocal depth
        if match[0][0] == "{":
            return match[0]
        depth += -1 if match[0] == ")" else 1
        if depth < 0 or (match[1] is not None and match[1] not in _ANCHORS):
            raise PipelineError(f"a pipeline nests in {', '.join(_ANCHORS)}, not at {match[0]!r}")
        return ""

    text = re.sub(r'\{(?:"[^"]*"|[^"{}])*\}|(?<![\w.-])([\w.-]+)\s*\(|\)', strip, text)
    if depth:
        raise PipelineError("cannot parse the pipeline: a parenthesis is not closed")
    return text


def _find_pass(name: str) -> type[ModulePass]:
    if name in PASSES:
        return PASSES[name]()
    if name in (plugins := plugin_passes()):
        return plugins[name]
    if name in (installed := Universe.get_multiverse().all_passes):
        return installed[name]()
    nearest = difflib.get_close_matches(name, [*installed, *plugins, "paper", "default"], n=1)
    hint = f"; did you mean {nearest[0]}?" if nearest else ""
    raise PipelineError(f"unknown pass {name!r}{hint}")


def options_of(pass_type: type[ModulePass]) -> dict[str, dataclasses.Field[Any]]:
    fields = dataclasses.fields(pass_type)
    return {field.name: field for field in fields if field.init and field.name != "name"}


def choices_of(pass_type: type[ModulePass], option: str) -> Sequence[Any]:
    """Empty if it takes any value of its type."""
    if listing := options_of(pass_type)[option].metadata.get("choices"):
        plugin_passes()
        return list(listing())
    hint = get_type_hints(pass_type)[option]
    return get_args(hint) if get_origin(hint) is Literal else ()


def _instantiate(pass_type: type[ModulePass], spec: ArgSpec) -> ModulePass:
    options = options_of(pass_type)
    for written, values in spec.parameters.items():
        if (option := written.replace("-", "_")) not in options:
            offer = f"its options are {', '.join(options)}" if options else "it takes none"
            raise PipelineError(f"{spec.name} has no option {written!r}; {offer}")
        choices = choices_of(pass_type, option)
        if choices and (len(values) != 1 or values[0] not in choices):
            raise PipelineError(
                f"{spec.name}: {written} is one of {', '.join(map(str, choices))}, "
                f"not {','.join(map(str, values))!r}"
            )
        low, high = options[option].metadata.get("range", (0, 0))
        if high and not (len(values) == 1 and type(values[0]) is int and low <= values[0] <= high):
            raise PipelineError(f"{spec.name}: {written} is an integer from {low} to {high:,}")
    try:
        return pass_type.from_spec(spec)
    except (TypeError, ValueError) as error:
        raise PipelineError(f"bad options for {spec.name}: {error}".splitlines()[0]) from None
