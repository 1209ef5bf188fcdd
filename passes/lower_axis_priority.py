"""lower-axis-priority: unroll the VRR into one op for each vertex [e|f]^(m).

A vertex can be reached by raising either side along any axis on which it has a power. The pass
walks down from the outputs and lets a rule choose each vertex's step, which decides the vertices
that are needed at all. A fixed priority of axes makes neighbours share their operands.
"""

from dataclasses import dataclass, field

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass

from rcgc.dialects.eri.attributes import Axis
from rcgc.dialects.eri.contraction_ops import VrrOp
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.node_ops import BoysOp, VrrStepOp
from rcgc.dialects.eri.terms import AXES, output_vertices
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.nodes import AccumulateOp
from rcgc.passes.analyses.axis_rules import PLUGIN_RULES, AxisRule, plan_vrr, rule_names
from rcgc.passes.analyses.graph import GraphBuilder

MAX_UNROLLED_ACCUMULATORS = 30_000
"""Covers every class up to g. Beyond it a graph takes minutes and gigabytes to build."""


@dataclass(frozen=True)
class LowerAxisPriorityPass(ModulePass):
    """Expand each `recurrence.vrr` into one op per vertex, level by level."""

    name = "lower-axis-priority"

    rule: str = field(default="paper", metadata={"choices": rule_names})

    @property
    def outside_input(self) -> AxisRule | None:
        return PLUGIN_RULES.get(self.rule)

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            contract = kernel.contract
            if not isinstance(vrr := contract.whole_vrr, VrrOp):
                continue
            if (size := contract.layout.vertices.size) > MAX_UNROLLED_ACCUMULATORS:
                raise PipelineError(
                    f"class {kernel.quartet.name} has {size} accumulators, and "
                    f"{self.name} unrolls at most {MAX_UNROLLED_ACCUMULATORS}: use factorize-vrr"
                )
            outputs = output_vertices(contract.layout)
            traceless, lone = vrr.traceless_sides, kernel.lone_sides
            plan = plan_vrr(outputs, self.rule, traceless, lone)
            builder = GraphBuilder(outputs, AccumulateOp)
            for vertex in sorted(plan, key=lambda v: (v.level, v)):
                if (step := plan[vertex]) is None:
                    builder.add(BoysOp(vertex))
                else:
                    axis, inputs = Axis(AXES[step.axis]), builder.operands(step.terms)
                    side = step.side
                    builder.add(
                        VrrStepOp(vertex, side, axis, side in traceless, inputs, side in lone)
                    )
            contract.loops[0].erase_block(0)
            contract.loops[0].add_block(builder.block)
