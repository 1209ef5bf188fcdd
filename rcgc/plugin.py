"""All that a plug-in needs, in one place. docs/plug-ins.md describes each name."""

from rcgc.backends.compiled_function import compile_function
from rcgc.backends.interpreter.graphs import evaluate_function
from rcgc.dialects.eri.kernel import KernelOp, build_module, kernels_in
from rcgc.dialects.eri.node_ops import (
    BoysOp,
    Cart2SphStepOp,
    FactorStepOp,
    HrrStepOp,
    ReadOp,
    VrrStepOp,
)
from rcgc.dialects.eri.own_steps import step_op
from rcgc.dialects.eri.shells import Product, Quartet, Side, cartesian_components
from rcgc.dialects.eri.stage_ops import ContractOp, FactoredVrrOp, SweepOp
from rcgc.dialects.eri.terms import Coefficient, Vertex, hrr_terms, vrr_terms
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.function import ONE, Family, FunctionOp, Total, functions_in
from rcgc.dialects.labels import Place, Term, identifier
from rcgc.dialects.loops import LoopOp
from rcgc.dialects.nodes import (
    AccumulateOp,
    AddOp,
    CombineOp,
    LoadOp,
    NodeOp,
    PutOp,
    SinkOp,
    StepOp,
    TotalOp,
    WriteOp,
)
from rcgc.dialects.own_factors import define_factor
from rcgc.passes.analyses.axis_rules import axis_rule
from rcgc.passes.analyses.digraphs import as_digraph
from rcgc.passes.analyses.graph import (
    GraphBuilder,
    apply_order,
    inputs_of,
    nodes_of,
    outputs_of,
    rewrite_graph,
    users_in,
)
from rcgc.passes.analyses.liveness import live_counts
from rcgc.passes.analyses.pressure import pressure_counts
from rcgc.passes.analyses.scores import peak_live, scheduled_module, score, traffic
from rcgc.passes.analyses.selection import graphs_in
from rcgc.passes.manager.context import current_arch, current_target
from rcgc.passes.manager.schedulers import scheduler

__all__ = [
    "ONE",
    "AccumulateOp",
    "AddOp",
    "BoysOp",
    "Cart2SphStepOp",
    "Coefficient",
    "CombineOp",
    "ContractOp",
    "FactorStepOp",
    "FactoredVrrOp",
    "Family",
    "FunctionOp",
    "GraphBuilder",
    "HrrStepOp",
    "KernelOp",
    "LoadOp",
    "LoopOp",
    "NodeOp",
    "PipelineError",
    "Place",
    "Product",
    "PutOp",
    "Quartet",
    "ReadOp",
    "Side",
    "SinkOp",
    "StepOp",
    "SweepOp",
    "Term",
    "Total",
    "TotalOp",
    "Vertex",
    "VrrStepOp",
    "WriteOp",
    "apply_order",
    "as_digraph",
    "axis_rule",
    "build_module",
    "cartesian_components",
    "compile_function",
    "current_arch",
    "current_target",
    "define_factor",
    "evaluate_function",
    "functions_in",
    "graphs_in",
    "hrr_terms",
    "identifier",
    "inputs_of",
    "kernels_in",
    "live_counts",
    "nodes_of",
    "outputs_of",
    "peak_live",
    "pressure_counts",
    "rewrite_graph",
    "scheduled_module",
    "scheduler",
    "score",
    "step_op",
    "traffic",
    "users_in",
    "vrr_terms",
]
