"""Registers the dialect, passes and targets with xDSL, so that plain `xdsl-opt` finds them."""

from xdsl.ir import Dialect
from xdsl.universe import Universe
from xdsl.utils.target import Target

from rcgc.passes.manager.registry import PASSES


def _recurrence() -> Dialect:
    from rcgc.dialects.recurrence import Recurrence

    return Recurrence


def _c() -> type[Target]:
    from rcgc.backends.cpu.emitter import CTarget

    return CTarget


def _cuda() -> type[Target]:
    from rcgc.backends.cuda.emitter import CudaTarget

    return CudaTarget


def _dot() -> type[Target]:
    from rcgc.backends.codegen.dot import DotTarget

    return DotTarget


def _graphml() -> type[Target]:
    from rcgc.backends.codegen.graphml import GraphmlTarget

    return GraphmlTarget


UNIVERSE = Universe(
    all_dialects={"recurrence": _recurrence},
    all_passes=PASSES,
    all_targets={"c": _c, "cuda": _cuda, "dot": _dot, "graphml": _graphml},
)
