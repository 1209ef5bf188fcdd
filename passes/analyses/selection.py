"""Which of a module's graphs a scheduler is given."""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterator
from typing import NamedTuple

from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.dialects.boys import BoysUser
from rcgc.dialects.eri.contraction_ops import FactoredVrrOp, VrrOp
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.node_ops import DerivativeStepOp, HrrStepOp
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.eri.transform_ops import Cart2SphOp, HrrOp, SweepOp
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.function import functions_in
from rcgc.dialects.loops import fills_a_table

FORWARD_KINDS = ("vrr", "function")
VERTEX_KINDS = (*FORWARD_KINDS, "reverse")
SWEEP_KINDS = ("hrr", "transform")
KINDS = (*VERTEX_KINDS, "table", "tile", *SWEEP_KINDS, "boys", "digest", "adjoint")


class Graph(NamedTuple):
    kind: str
    block: Block
    quartet: Quartet | None


def _graphs_of(kernel: KernelOp) -> Iterator[tuple[str, Block]]:
    vrr = kernel.contract.whole_vrr
    if vrr is None:
        kind = "reverse" if kernel.is_reversed else "vrr"
        yield from ((kind, block) for block in kernel.contract.blocks)
    elif isinstance(vrr, FactoredVrrOp):
        yield "table", vrr.body.block
        for loop in vrr.loops if vrr.tiles is not None else ():
            kind = "table" if fills_a_table(loop) else "tile"
            yield from ((kind, block) for block in loop.blocks)
    for op in kernel.transforms:
        if isinstance(op, SweepOp):
            moves = any(isinstance(node, HrrStepOp | DerivativeStepOp) for node in op.body.ops)
            yield "hrr" if moves else "transform", op.body.block
    if (back := kernel.contract.reverse_vrr) is not None:
        yield from (("adjoint", block) for block in back.blocks if block.ops)
    yield from (("adjoint", region.block) for op in kernel.sweeps for region in op.reverse)
    yield from _boys_graphs(kernel)
    yield from (("digest", nest.body.block) for nest in kernel.nests)


def _boys_graphs(unit: BoysUser) -> list[tuple[str, Block]]:
    return [("boys", block) for block in unit.boys_function.blocks] if unit.boys_function else []


def graphs_in(module: ModuleOp, kinds: Collection[str] = KINDS) -> list[Graph]:
    graphs = [Graph(*each, k.quartet) for k in kernels_in(module) for each in _graphs_of(k)]
    graphs += [Graph("function", block, None) for f in functions_in(module) for block in f.blocks]
    graphs += [Graph(*each, None) for f in functions_in(module) for each in _boys_graphs(f)]
    return [graph for graph in graphs if graph.kind in kinds]


def graphs_for(
    scheduler: ModulePass, module: ModuleOp, kinds: Collection[str], expects_sweeps: bool = False
) -> list[Graph]:
    """Also says on stderr what the scheduler misses, unless a named pipeline means it so."""

    def say(kernel: KernelOp, problem: str) -> None:
        if not getattr(scheduler, "_in_named_pipeline", False):
            where = f"in class {kernel.kernel_class.name}"
            print(
                f"warning: {scheduler.name} was given no {problem.format(where)}", file=sys.stderr
            )

    for kernel in kernels_in(module):
        vrr = kernel.contract.whole_vrr
        if isinstance(vrr, VrrOp) and not set(kinds) <= set(SWEEP_KINDS):
            raise PipelineError(
                f"{scheduler.name} needs a graph: run lower-axis-priority before it"
            )
        if isinstance(vrr, FactoredVrrOp) and "tile" in kinds:
            vrr.add_tiles()
        elif isinstance(vrr, FactoredVrrOp) and "vrr" in kinds and "table" not in kinds:
            say(kernel, 'graph of the VRR {}, which is factored: that takes graphs="all"')
        if expects_sweeps and any(isinstance(op, HrrOp | Cart2SphOp) for op in kernel.transforms):
            say(kernel, "graph of the HRR or the transforms {}: run lower-hrr before it")
    return graphs_in(module, kinds)


def blocks_for(scheduler: ModulePass, module: ModuleOp, usual: Collection[str]) -> list[Block]:
    """For a stock scheduler, whose option `graphs` is `usual` or `all`."""
    every = getattr(scheduler, "graphs", "usual") == "all"
    return [
        graph.block for graph in graphs_for(scheduler, module, KINDS if every else usual, every)
    ]


def vrr_blocks(module: ModuleOp, pass_name: str) -> list[Block]:
    """The vertex graphs of a module, for a pass that needs them."""
    if any(isinstance(kernel.contract.whole_vrr, VrrOp) for kernel in kernels_in(module)):
        raise PipelineError(f"{pass_name} needs a graph: run lower-axis-priority before it")
    return [graph.block for graph in graphs_in(module, ["vrr"])]


def sweep_blocks(module: ModuleOp) -> list[Block]:
    return [graph.block for graph in graphs_in(module, SWEEP_KINDS)]
