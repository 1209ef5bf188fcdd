"""Running a pipeline."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass

from rcgc.dialects.eri.classes import KernelClass, Use
from rcgc.dialects.eri.kernel import build_module, kernels_in
from rcgc.dialects.errors import Error, FaultyPassError
from rcgc.dialects.recurrence import make_context
from rcgc.dialects.target import set_target
from rcgc.passes.differentiate import DifferentiatePass, ask_for_gradient
from rcgc.passes.lower_precision import LowerPrecisionPass
from rcgc.passes.manager.context import running_on
from rcgc.passes.manager.finishing import finishing_passes
from rcgc.passes.manager.parsing import Pipeline, passes_for
from rcgc.passes.manager.plugins import own_frame
from rcgc.passes.manager.registry import PASSES

After = Callable[[ModulePass], None]
Around = Callable[[ModulePass], AbstractContextManager[object]]


def textbook_module(wanted: KernelClass, spherical: bool) -> ModuleOp:
    module = build_module(wanted.quartet, spherical, wanted.lone_sides)
    if wanted.centres:
        DifferentiatePass.giving(wanted).apply(make_context(), module)
    if wanted.use is Use.GRADIENT:
        ask_for_gradient(*kernels_in(module))
    if wanted.is_single:
        LowerPrecisionPass().apply(make_context(), module)
    return module


def compile_class(wanted: KernelClass, spherical: bool, text: str, target: str) -> ModuleOp:
    run_pipeline(module := textbook_module(wanted, spherical), text, target)
    return module


def is_builtin(each: ModulePass) -> bool:
    is_ours = each.name in PASSES and PASSES[each.name]() is type(each)
    return is_ours and getattr(each, "outside_input", None) is None


def _apply(each: ModulePass, context: Context, module: ModuleOp, verify: bool) -> None:
    """Any failure but a refusal becomes a `FaultyPassError` that names the pass."""
    try:
        with running_on(module):
            each.apply(context, module)
    except Error:
        raise
    except (Exception, SystemExit) as error:
        place = own_frame(error, type(each).__module__)
        raise FaultyPassError(
            f"pass {each.name} failed at {Path(place.filename).name}:{place.lineno}: "
            f"{type(error).__name__}: {error}"
        ) from error
    try:
        if verify:
            module.verify()
    except Exception as error:
        raise FaultyPassError(f"pass {each.name} made invalid IR: {error}") from None


def run_passes(
    module: ModuleOp,
    passes: Iterable[ModulePass],
    verifies: Callable[[ModulePass], bool] = lambda each: False,
    around: Around = nullcontext,
    context: Context | None = None,
) -> None:
    """Every pass of rcgc runs here. Dumps, timers and checks watch it from `around`."""
    context = context or make_context()
    for each in passes:
        with around(each):
            _apply(each, context, module, verifies(each))


def _checked_for(after: After, module: ModuleOp) -> Around:
    @contextmanager
    def around(each: ModulePass) -> Iterator[None]:
        classes = [kernel.kernel_class for kernel in kernels_in(module)]
        yield
        if not is_builtin(each) and classes != [k.kernel_class for k in kernels_in(module)]:
            raise FaultyPassError(f"pass {each.name} changed which class the kernel computes")
        after(each)

    return around


def run_pipeline(
    module: ModuleOp, pipeline: Pipeline, target: str, after: After = lambda each: None
) -> None:
    """Verifies the result, and the IR after each pass that is not ours. `after` sees each pass."""
    set_target(module, target)
    passes, around = passes_for(module, pipeline, target), _checked_for(after, module)
    run_passes(module, passes, lambda each: each is passes[-1] or not is_builtin(each), around)


def finish_lowering(module: ModuleOp, target: str, after: After = lambda each: None) -> None:
    """Lowers whatever a pipeline has left, as far as the target's emitter needs."""
    set_target(module, target)
    run_passes(module, finishing_passes(module), around=_checked_for(after, module))
