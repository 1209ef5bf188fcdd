"""schedule-axis-major: sort the vertices by their powers, x first.

With a priority of axes, a vertex needs only vertices with the same powers on the earlier axes, or
nearly so. The sort finishes each such family before it starts the next, so few values stay alive.
"""

from dataclasses import dataclass

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.dialects.eri.terms import Vertex
from rcgc.passes.analyses.graph import apply_order, inputs_of, nodes_of
from rcgc.passes.analyses.selection import VERTEX_KINDS, blocks_for
from rcgc.passes.manager.phases import Phase


@dataclass(frozen=True)
class ScheduleAxisMajorPass(ModulePass):
    """Sort vertices by (ex, fx, ey, fy, ez, fz, m). Every step lowers that key, so it is legal."""

    name = "schedule-axis-major"
    PHASE = Phase.SCHEDULE

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for block in blocks_for(self, op, VERTEX_KINDS):
            schedule_axis_major(block)


def schedule_axis_major(block: Block) -> None:
    """A node that is no vertex, such as a shared product, goes with its first user.

    A graph with other outputs than vertices keeps its order, as does one that the sort would break.
    """
    nodes = nodes_of(block)
    keys = {node: _key(node.label) for node in nodes if isinstance(node.label, Vertex)}
    for node in reversed(nodes):
        if node not in keys:
            return
        for source in inputs_of(node):
            if not isinstance(source.label, Vertex):
                keys[source] = min(keys[node], keys.get(source, keys[node]))
    if all(keys[source] <= keys[node] for node in nodes for source in inputs_of(node)):
        apply_order(block, sorted(nodes, key=keys.__getitem__))


def _key(vertex: Vertex) -> tuple[int, ...]:
    e, f, m = vertex
    return (e[0], f[0], e[1], f[1], e[2], f[2], m)
