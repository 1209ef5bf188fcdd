"""`-t dot`: a kernel's stages and graphs, for Graphviz."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.utils.target import Target

from rcgc.dialects.boys import BoysFunctionOp
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.function import FunctionOp, functions_in
from rcgc.dialects.labels import identifier
from rcgc.passes.analyses.graph import inputs_of, nodes_of, outputs_of
from rcgc.passes.analyses.selection import graphs_in


@dataclass(frozen=True)
class DotTarget(Target):
    """Draws the IR as it is. All text comes from op names and labels, none from the input."""

    name = "dot"

    def emit(self, ctx: Context, module: ModuleOp, output: IO[str]) -> None:
        kernels, functions = kernels_in(module), functions_in(module)
        if not kernels and not functions:
            raise PipelineError("-t dot needs a recurrence.kernel or a recurrence.function")
        output.write('digraph recurrence {\n  node [shape=box fontname="monospace"];\n')
        for number, kernel in enumerate(kernels):
            output.writelines(f"  {line}\n" for line in _kernel(kernel, f"k{number}"))
        for number, block in enumerate(block for each in functions for block in each.blocks):
            output.writelines(
                f"  {line}\n" for line in _graph(block, f"f{number}", FunctionOp.name)
            )
        for number, graph in enumerate(graphs_in(module, ["boys"])):
            lines = _graph(graph.block, f"b{number}", BoysFunctionOp.name)
            output.writelines(f"  {line}\n" for line in lines)
        output.write("}\n")


def _kernel(kernel: KernelOp, prefix: str) -> Iterator[str]:
    names: dict[object, str] = {
        op: f"{prefix}_{number}" for number, op in enumerate(kernel.body.block.ops)
    }
    for op in kernel.body.block.ops:
        name = names[op]
        result = f"\\n{layout_of(op.results[0])}" if op.results else ""
        yield f'{name} [label="{op.name}{result}" style=rounded];'
        yield from (
            f"{names[value.owner]} -> {name};" for value in op.operands if value.owner in names
        )
        blocks = [region.block for inner in op.walk() for region in inner.regions]
        for number, block in enumerate(block for block in blocks if nodes_of(block)):
            yield from _graph(block, f"{name}_{number}", op.name)


def _graph(block: Block, prefix: str, title: str) -> Iterator[str]:
    """Each node shows its place in the schedule. Outputs are filled."""
    places = {node: place for place, node in enumerate(nodes_of(block))}
    outputs = set(outputs_of(block))
    yield f'subgraph cluster_{prefix} {{ label="{title}";'
    for node, place in places.items():
        style = " style=filled fillcolor=lightblue" if node in outputs else ""
        yield f'  {prefix}_{place} [label="{place}: {identifier(node.label)}"{style}];'
        yield from (
            f"  {prefix}_{places[source]} -> {prefix}_{place};" for source in inputs_of(node)
        )
    yield "}"
