"""Graphs as networkx sees them, and orders of their nodes' names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from functools import cache
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block

from rcgc.dialects.errors import PipelineError
from rcgc.dialects.function import FunctionOp
from rcgc.dialects.labels import identifier
from rcgc.dialects.nodes import AccumulateOp, NodeOp
from rcgc.passes.analyses.graph import inputs_of, nodes_of, outputs_of
from rcgc.passes.analyses.pressure import factors_read_by, sums_for_an_output
from rcgc.passes.analyses.selection import Graph, graphs_in

if TYPE_CHECKING:
    import networkx as nx


def named_nodes(block: Block) -> dict[str, NodeOp]:
    named: dict[str, NodeOp] = {}
    for node in nodes_of(block):
        name = identifier(node.label)
        named[f"{name}_{len(named)}" if name in named else name] = node
    return named


def titled_graphs(module: ModuleOp) -> Iterator[tuple[str, Graph]]:
    """A title such as `2111.vrr0` begins the names of a graph's nodes in files."""
    seen: Counter[str] = Counter()
    for graph in graphs_in(module):
        owner: Any = graph.block.parent_op()
        while owner.parent_op() is not module:
            owner = owner.parent_op()
        owner = owner.prev_op if graph.kind == "boys" else owner
        name = owner.family.data if isinstance(owner, FunctionOp) else owner.kernel_class.name
        title = f"{name}.{graph.kind}"
        yield f"{title}{seen[title]}", graph
        seen[title] += 1


class _Attributes(dict[str, Any]):
    """networkx writes files from `items`, and takes only numbers and text there."""

    def items(self) -> Any:
        plain = (str, int, float, bool)
        return [(k, v if type(v) in plain else str(v)) for k, v in super().items()]

    def __reduce__(self) -> Any:
        return _Attributes, (dict(self),)


@cache
def _graph_type() -> type[nx.DiGraph]:
    import networkx as nx

    class NodeGraph(nx.DiGraph):
        node_attr_dict_factory = graph_attr_dict_factory = _Attributes

        def __reduce__(self) -> Any:
            """Another process gets a plain graph."""
            return nx.DiGraph, (), vars(nx.DiGraph(self))

    return NodeGraph


_BLOCKS: WeakKeyDictionary[Any, Block] = WeakKeyDictionary()


def block_of(graph: Any) -> Block:
    """Given a block, or what `as_digraph` or `graphs_in` has made of one."""
    if isinstance(graph, Graph):
        return graph.block
    if isinstance(graph, Block):
        return graph
    if not isinstance(graph, _graph_type()) or graph not in _BLOCKS:
        raise PipelineError("a measure takes a block, or a scheduler's own graph and not a copy")
    return _BLOCKS[graph]


def as_digraph(block: Block) -> nx.DiGraph:
    """Nodes are names in their present order, and edges go to users."""
    names = {node: name for name, node in named_nodes(block).items()}
    outputs, weights = set(outputs_of(block)), sums_for_an_output(block)
    summed = {inputs_of(op)[0] for op in block.ops if isinstance(op, AccumulateOp)}
    graph = _graph_type()()
    _BLOCKS[graph] = block
    for node, name in names.items():
        factors, sums = tuple(factors_read_by(node)), weights * (node in summed)
        graph.add_node(name, label=node.label, output=node in outputs, factors=factors, sums=sums)
        graph.add_edges_from((names[source], name) for source in inputs_of(node))
    factors = tuple(dict.fromkeys(each for _, own in graph.nodes(data="factors") for each in own))
    graph.graph.update(factors=factors, sums=weights * len(summed))
    return graph


def checked_order(author: str, block: Block, order: Any) -> list[NodeOp]:
    named = named_nodes(block)
    if not isinstance(order, Iterable):
        raise PipelineError(f"{author} must return the nodes in order, not {order!r}")
    listed = list(order)
    for each in listed:
        if not isinstance(each, Hashable) or each not in named:
            raise PipelineError(f"{author} lists {each!r}, which is not in the graph")
    counts = Counter(listed)
    for each in named:
        if counts[each] != 1:
            raise PipelineError(f"{author} lists {each} {counts[each]} times, not once")
    done: dict[NodeOp, None] = {}
    for each in listed:
        for source in inputs_of(named[each]):
            if source not in done:
                raise PipelineError(
                    f"{author} puts {each} before its input {identifier(source.label)}"
                )
        done[named[each]] = None
    return list(done)
