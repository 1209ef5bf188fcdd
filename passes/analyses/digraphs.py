"""Graphs as networkx sees them, and orders of their nodes' names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from functools import cache
from typing import TYPE_CHECKING, Any

from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block

from rcgc.dialects.eri.shells import Quartet
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.function import FunctionOp
from rcgc.dialects.labels import identifier
from rcgc.dialects.node_attributes import LABEL_ATTRIBUTES
from rcgc.dialects.nodes import NodeOp
from rcgc.passes.analyses.graph import inputs_of, nodes_of, outputs_of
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
        name = owner.family.data if isinstance(owner, FunctionOp) else owner.kernel_class.name
        title = f"{name}.{graph.kind}"
        yield f"{title}{seen[title]}", graph
        seen[title] += 1


@cache
def _let_graphml_take_labels() -> None:
    """networkx writes only the types in its table. Ours are added to it, as text."""
    from networkx.readwrite.graphml import GraphML

    stock = GraphML.construct_types

    def construct_types(self: Any) -> None:
        stock(self)
        for kind in (*LABEL_ATTRIBUTES, Quartet, type(None)):
            self.xml_type.setdefault(kind, "string")

    GraphML.construct_types = construct_types


def as_digraph(block: Block) -> nx.DiGraph:
    """Nodes are names in their present order, with `label` and `output`. Edges go to users."""
    import networkx as nx

    _let_graphml_take_labels()
    names, outputs = (
        {node: name for name, node in named_nodes(block).items()},
        set(outputs_of(block)),
    )
    graph = nx.DiGraph()
    for node, name in names.items():
        graph.add_node(name, label=node.label, output=node in outputs)
        graph.add_edges_from((names[source], name) for source in inputs_of(node))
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
