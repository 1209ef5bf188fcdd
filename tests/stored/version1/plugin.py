"""A plug-in as the first release's manual and modules allowed."""

from dataclasses import dataclass

import networkx as nx
from xdsl.passes import ModulePass

import rcgc
from rcgc.dialects.kernel import kernels_in
from rcgc.dialects.node_ops import BoysOp, NodeOp
from rcgc.dialects.stage_ops import FactoredVrrOp
from rcgc.dialects.terms import Vertex
from rcgc.passes.analysis import peak_live, vrr_graphs
from rcgc.passes.graph import apply_order, nodes_of, vrr_blocks


@rcgc.scheduler("by-label")
def by_label(graph):
    assert all(isinstance(label, Vertex) for _, label in graph.nodes(data="label"))
    return nx.lexicographical_topological_sort(graph, lambda node: graph.nodes[node]["label"])


@dataclass(frozen=True)
class BoysFirst(ModulePass):
    name = "boys-first"

    def apply(self, ctx, op):
        for block in vrr_blocks(op, self.name):
            nodes: list[NodeOp] = nodes_of(block)
            apply_order(block, sorted(nodes, key=lambda node: not isinstance(node, BoysOp)))
        for kernel in kernels_in(op):
            if isinstance(vrr := kernel.contract.whole_vrr, FactoredVrrOp):
                assert vrr_graphs(kernel)[0] is vrr.body.block and peak_live(vrr.body.block)
