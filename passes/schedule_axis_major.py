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
from rcgc.dialects.nodes import NodeOp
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
    """A graph of anything but vertices keeps its order, as does one that the sort would break."""
    nodes = nodes_of(block)
    if not all(isinstance(node.label, Vertex) for node in nodes):
        return
    keys = {node: _key(node) for node in nodes}
    if all(keys[source] <= keys[node] for node in nodes for source in inputs_of(node)):
        apply_order(block, sorted(nodes, key=keys.__getitem__))


def _key(node: NodeOp) -> tuple[int, ...]:
    assert isinstance(node.label, Vertex)
    e, f, m = node.label
    return (e[0], f[0], e[1], f[1], e[2], f[2], m)
