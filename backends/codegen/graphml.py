"""`-t graphml`: every graph of a module, for tools outside rcgc."""

from __future__ import annotations

from dataclasses import dataclass
from typing import IO

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.utils.target import Target

from rcgc.dialects.errors import PipelineError
from rcgc.passes.analyses.digraphs import as_digraph, titled_graphs


@dataclass(frozen=True)
class GraphmlTarget(Target):
    """Most readers take one graph from a file, so ours are its parts, told apart by `graph`."""

    name = "graphml"

    def emit(self, ctx: Context, module: ModuleOp, output: IO[str]) -> None:
        import networkx as nx

        whole = nx.DiGraph()
        for title, (kind, block, _) in titled_graphs(module):
            graph = as_digraph(block)
            for position, (name, is_output) in enumerate(graph.nodes(data="output")):
                facts = {"kind": kind, "name": name, "position": position, "output": is_output}
                whole.add_node(f"{title}.{name}", graph=title, **facts)
            whole.add_edges_from((f"{title}.{a}", f"{title}.{b}") for a, b in graph.edges)
        if not whole:
            raise PipelineError("-t graphml needs a graph: run lower-axis-priority before it")
        output.writelines(f"{line}\n" for line in nx.generate_graphml(whole))
