"""Named pipelines, and running a pipeline from its text."""

from __future__ import annotations

import dataclasses
import difflib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass
from xdsl.universe import Universe
from xdsl.utils.arg_spec import ArgSpec, parse_pipeline
from xdsl.utils.exceptions import ArgSpecParseError

from rcgc.dialects.eri.kernel import build_module, kernels_in
from rcgc.dialects.eri.shells import KernelClass
from rcgc.dialects.eri.stage_ops import FactoredVrrOp, VrrOp
from rcgc.dialects.errors import Error, PipelineError
from rcgc.dialects.recurrence import make_context
from rcgc.passes.allocate_slots import AllocateSlotsPass
from rcgc.passes.differentiate import DifferentiatePass
from rcgc.passes.factorize_vrr import FactorizeVrrPass
from rcgc.passes.legalize_tier import LegalizeTierPass
from rcgc.passes.lower_axis_priority import LowerAxisPriorityPass
from rcgc.passes.lower_hrr import LowerHrrPass
from rcgc.passes.lower_precision import LowerPrecisionPass
from rcgc.passes.manager.context import compiling_for
from rcgc.passes.manager.plugins import own_frame, plugin_passes
from rcgc.passes.manager.registry import PASSES

UNROLL_LIMIT = 500
"""Accumulators. Beyond this a factorised VRR runs as fast, and compiles far sooner."""

LONGEST_PIPELINE = 10_000
_ANCHORS = ("builtin.module", "recurrence.kernel", "recurrence.function", "any")

PAPER = "lower-axis-priority,schedule-dsa,fuse-spherical,legalize-tier{policy=paper},allocate-slots"
DEFAULTS = {
    "c": (
        f"drop-traces,factorize-vrr{{above={UNROLL_LIMIT}}},lower-axis-priority{{rule=reuse}},"
        "schedule-axis-major,schedule-depth-first,fuse-spherical,reorder-hrr,lower-hrr"
    ),
    "cuda": (
        "drop-traces,factorize-vrr{above=300},lower-axis-priority,schedule-axis-major,split-contract,"
        "fuse-spherical,reorder-hrr,split-sweeps,legalize-tier{policy=shared},allocate-slots"
    ),
}


def parse_passes(text: str, target: str) -> tuple[ModulePass, ...]:
    """Accepts xDSL's `a,b{x=1}`, MLIR's nesting, and the names of pipelines among passes."""
    if len(text) > LONGEST_PIPELINE:
        raise PipelineError(f"the pipeline exceeds the limit of {LONGEST_PIPELINE:,} characters")
    text = _flattened(text)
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


def _instantiate(pass_type: type[ModulePass], spec: ArgSpec) -> ModulePass:
    fields = dataclasses.fields(pass_type)
    options = [field.name for field in fields if field.init and field.name != "name"]
    for written, values in spec.parameters.items():
        if (option := written.replace("-", "_")) not in options:
            offer = f"its options are {', '.join(options)}" if options else "it takes none"
            raise PipelineError(f"{spec.name} has no option {written!r}; {offer}")
        hint = get_type_hints(pass_type)[option]
        metadata = next(field for field in fields if field.name == option).metadata
        choices = get_args(hint) if get_origin(hint) is Literal else ()
        if "choices" in metadata:
            plugin_passes()
            choices = metadata["choices"]()
        if choices and (len(values) != 1 or values[0] not in choices):
            raise PipelineError(
                f"{spec.name}: {written} is one of {', '.join(map(str, choices))}, "
                f"not {','.join(map(str, values))!r}"
            )
        low, high = metadata.get("range", (0, 0))
        if high and not (len(values) == 1 and type(values[0]) is int and low <= values[0] <= high):
            raise PipelineError(f"{spec.name}: {written} is an integer from {low} to {high:,}")
    try:
        return pass_type.from_spec(spec)
    except (TypeError, ValueError) as error:
        raise PipelineError(f"bad options for {spec.name}: {error}".splitlines()[0]) from None


def textbook_module(wanted: KernelClass, spherical: bool) -> ModuleOp:
    module = build_module(wanted.quartet, spherical, wanted.lone_sides)
    if wanted.centres:
        DifferentiatePass.giving(wanted).apply(make_context(), module)
    if wanted.is_single:
        LowerPrecisionPass().apply(make_context(), module)
    return module


def compile_class(wanted: KernelClass, spherical: bool, text: str, target: str) -> ModuleOp:
    run_pipeline(module := textbook_module(wanted, spherical), text, target)
    return module


def is_builtin(each: ModulePass) -> bool:
    is_ours = type(each).__module__.startswith("rcgc.passes.")
    return is_ours and not getattr(each, "uses_plugin", False)


def apply_checked(each: ModulePass, context: Context, module: ModuleOp, verify: bool) -> None:
    """Any failure becomes a `PipelineError` that names the pass."""
    try:
        each.apply(context, module)
    except Error:
        raise
    except (Exception, SystemExit) as error:
        place = own_frame(error, type(each).__module__)
        raise PipelineError(
            f"pass {each.name} failed at {Path(place.filename).name}:{place.lineno}: "
            f"{type(error).__name__}: {error}"
        ) from error
    try:
        if verify:
            module.verify()
    except Exception as error:
        raise PipelineError(f"pass {each.name} made invalid IR: {error}") from None


def run_pipeline(
    module: ModuleOp, text: str, target: str, after: Callable[[ModulePass], None] | None = None
) -> None:
    """Verifies the result, and the IR after each pass that is not ours. `after` sees each pass."""
    passes, context = parse_passes(text, target), make_context()
    for each in passes:
        classes = [kernel.kernel_class for kernel in kernels_in(module)]
        with compiling_for(target):
            apply_checked(each, context, module, verify=each is passes[-1] or not is_builtin(each))
        if not is_builtin(each) and classes != [k.kernel_class for k in kernels_in(module)]:
            raise PipelineError(f"pass {each.name} changed which class the kernel computes")
        if after is not None:
            after(each)


def finish_lowering(module: ModuleOp, target: str) -> None:
    """Lower whatever a pipeline has left, as far as the target's emitter needs."""
    context = make_context()
    kernels = kernels_in(module)
    for kernel in kernels:
        if isinstance(vrr := kernel.contract.whole_vrr, FactoredVrrOp):
            vrr.add_tiles()
    if any(isinstance(kernel.contract.whole_vrr, VrrOp) for kernel in kernels):
        for kernel in kernels:
            # Factorising changes what the buffer must hold.
            for lifetime in kernel.lifetimes():
                lifetime.op.slot = None
        FactorizeVrrPass(UNROLL_LIMIT).apply(context, module)
        LowerAxisPriorityPass().apply(context, module)
    LowerHrrPass().apply(context, module)
    for kernel in kernels:
        if target == "cuda" and kernel.tier is None:
            LegalizeTierPass().apply_to(kernel)
        if kernel.tier is not None and not kernel.slot_count:
            AllocateSlotsPass().apply_to(kernel)
