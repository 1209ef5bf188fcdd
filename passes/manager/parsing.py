"""From a pipeline's text to its passes."""

from __future__ import annotations

import dataclasses
import difflib
from collections.abc import Iterator, Sequence
from typing import Any, Literal, get_args, get_origin, get_type_hints

from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass
from xdsl.universe import Universe
from xdsl.utils.arg_spec import ArgSpec

from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.errors import PipelineError
from rcgc.passes.manager.finishing import awaits_reversing, with_reverse_mode
from rcgc.passes.manager.named import DEFAULTS, PAPER
from rcgc.passes.manager.phases import Phase, phase_of
from rcgc.passes.manager.plugins import outside_passes, plugin_passes
from rcgc.passes.manager.registry import PASSES
from rcgc.passes.manager.syntax import specs_in
from rcgc.passes.manager.tables import is_table, pipeline_for

Pipeline = str | tuple[str | ModulePass, ...]
"""Text, or a row of texts and pass objects."""


def parse_passes(text: str, target: str) -> tuple[ModulePass, ...]:
    """The names of pipelines may stand among the passes."""
    if is_table(text):
        text = pipeline_for(text, target, None)
    passes: list[ModulePass] = []
    for spec in specs_in(text):
        if spec.name in ("paper", "default"):
            passes += _named_pipeline(spec, target)
        else:
            passes.append(_instantiate(spec))
    return tuple(passes)


def _named_pipeline(named: ArgSpec, target: str) -> Iterator[ModulePass]:
    """`paper{without=a b=c,d}` leaves out the pass a, and runs c and d in the place of b.

    A phase stands for all of its passes, and what replaces it runs where the first of them did.
    """
    stock = specs_in(PAPER if named.name == "paper" else DEFAULTS[target])
    for name in (name for name, values in named.parameters.items() if not values):
        raise PipelineError(f"{named.name} takes without={name} or {name}=another-pass")
    changes = {name: ",".join(map(str, values)) for name, values in named.parameters.items()}
    changes |= dict.fromkeys(filter(None, changes.pop("without", "").split(",")), "")
    # A change to `default` may be meant for the other target's.
    every = PAPER if named.name == "paper" else ",".join(DEFAULTS.values())
    known = dict.fromkeys(spec.name for spec in specs_in(every))
    for name in changes.keys() - known - set(Phase):
        raise PipelineError(f"{named.name} has no pass {name!r}; it has {', '.join(known)}")
    for spec in stock:
        phase = phase_of(_find_pass(spec.name))
        if spec.name in changes:
            yield from parse_passes(changes[spec.name], target)
        elif phase in changes:
            yield from parse_passes(changes[phase], target)
            changes[phase] = ""
        else:
            object.__setattr__(each := _instantiate(spec), "_in_named_pipeline", True)
            yield each


def passes_for(module: ModuleOp, pipeline: Pipeline, target: str) -> list[ModulePass]:
    """As `parse_passes`, but for this module's class: by a table, and with its own phases."""
    passes = [
        each
        for part in ([pipeline] if isinstance(pipeline, str) else pipeline)
        for each in (_passes_of_text(module, part, target) if isinstance(part, str) else [part])
    ]
    return with_reverse_mode(passes) if any(map(awaits_reversing, kernels_in(module))) else passes


def _passes_of_text(module: ModuleOp, text: str, target: str) -> tuple[ModulePass, ...]:
    classes = {kernel.kernel_class for kernel in kernels_in(module)} if is_table(text) else ()
    chosen = {pipeline_for(text, target, each) for each in classes} or {text}
    if len(chosen) > 1:
        raise PipelineError("the table has different pipelines for this module's kernels")
    return parse_passes(chosen.pop(), target)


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


def _instantiate(spec: ArgSpec) -> ModulePass:
    pass_type = _find_pass(spec.name)
    options, parameters = options_of(pass_type), dict(spec.parameters)
    for written, values in spec.parameters.items():
        if (option := written.replace("-", "_")) not in options:
            offer = f"its options are {', '.join(options)}" if options else "it takes none"
            raise PipelineError(f"{spec.name} has no option {written!r}; {offer}")
        if (choices := choices_of(pass_type, option)) and not set(values) <= set(choices):
            # Loading the installed passes registers their packages' axis rules.
            outside_passes()
            choices = choices_of(pass_type, option)
        if choices and (len(values) != 1 or values[0] not in choices):
            raise PipelineError(
                f"{spec.name}: {written} is one of {', '.join(map(str, choices))}, "
                f"not {','.join(map(str, values))!r}"
            )
        low, high = options[option].metadata.get("range", (0, 0))
        if high and not (len(values) == 1 and type(values[0]) is int and low <= values[0] <= high):
            raise PipelineError(f"{spec.name}: {written} is an integer from {low} to {high:,}")
        if options[option].type in (float, "float"):
            parameters[written] = tuple(float(v) if type(v) is int else v for v in values)
    try:
        return pass_type.from_spec(ArgSpec(spec.name, parameters))
    except (TypeError, ValueError) as error:
        raise PipelineError(f"bad options for {spec.name}: {error}".splitlines()[0]) from None
