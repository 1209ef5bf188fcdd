"""Registers the dialect, passes and targets with xDSL, so that plain `xdsl-opt` finds them."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from xdsl.universe import Universe

from rcgc.passes.manager.registry import PASSES


def _lazy(module: str, name: str) -> Callable[[], Any]:
    return lambda: getattr(import_module(module), name)


UNIVERSE = Universe(
    all_dialects={"recurrence": _lazy("rcgc.dialects.recurrence", "Recurrence")},
    all_passes=PASSES,
    all_targets={
        "c": _lazy("rcgc.backends.cpu.emitter", "CTarget"),
        "cuda": _lazy("rcgc.backends.cuda.emitter", "CudaTarget"),
        "dot": _lazy("rcgc.backends.codegen.dot", "DotTarget"),
    },
)
