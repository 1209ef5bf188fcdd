"""All that a plug-in needs, in one place. docs/plug-ins.md describes each name."""

from rcgc.backends.compiled_function import compile_function
from rcgc.backends.interpreter.graphs import evaluate_function
from rcgc.dialects.boys import BoysFunctionOp, CallOp, ColumnOp
from rcgc.dialects.boys_table import BoysTable, asymptotic_limit
from rcgc.dialects.boys_writer import BoysWriter
from rcgc.dialects.eri.contraction_ops import ContractOp, FactoredVrrOp
from rcgc.dialects.eri.digestion import CONTRACTIONS, Loop, NestOp, place_of
from rcgc.dialects.eri.kernel import KernelOp, build_module, digests_in, kernels_in
from rcgc.dialects.eri.layouts import Product
from rcgc.dialects.eri.node_ops import (
    BoysOp,
    Cart2SphStepOp,
    FactorStepOp,
    HrrStepOp,
    ReadOp,
    VrrStepOp,
)
from rcgc.dialects.eri.own_steps import step_op
from rcgc.dialects.eri.quartets import Quartet, Side
from rcgc.dialects.eri.shells import cartesian_components
from rcgc.dialects.eri.terms import Coefficient, Vertex, hrr_terms, vrr_terms
from rcgc.dialects.eri.transform_ops import SweepOp
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.function import ONE, Family, FunctionOp, Total, functions_in
from rcgc.dialects.labels import Place, Term, identifier
from rcgc.dialects.loops import LoopOp
from rcgc.dialects.nodes import (
    AccumulateOp,
    AddOp,
    CombineOp,
    LoadOp,
    MultiplyOp,
    NodeOp,
    PutOp,
    SinkOp,
    StepOp,
    TotalOp,
    WriteOp,
)
from rcgc.dialects.own_factors import define_factor
from rcgc.dialects.units import units_in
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
from rcgc.passes.analyses.nests import nests_for
from rcgc.passes.analyses.pressure import pressure_counts
from rcgc.passes.analyses.scores import peak_live, scheduled_module, score, traffic
from rcgc.passes.analyses.selection import graphs_in
from rcgc.passes.manager.context import current_arch, current_target
from rcgc.passes.manager.phases import Phase
from rcgc.passes.manager.schedulers import scheduler

__all__ = [
    "CONTRACTIONS",
    "ONE",
    "AccumulateOp",
    "AddOp",
    "BoysFunctionOp",
    "BoysOp",
    "BoysTable",
    "BoysWriter",
    "CallOp",
    "Cart2SphStepOp",
    "Coefficient",
    "ColumnOp",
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
    "Loop",
    "LoopOp",
    "MultiplyOp",
    "NestOp",
    "NodeOp",
    "Phase",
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
    "asymptotic_limit",
    "axis_rule",
    "build_module",
    "cartesian_components",
    "compile_function",
    "current_arch",
    "current_target",
    "define_factor",
    "digests_in",
    "evaluate_function",
    "functions_in",
    "graphs_in",
    "hrr_terms",
    "identifier",
    "inputs_of",
    "kernels_in",
    "live_counts",
    "nests_for",
    "nodes_of",
    "outputs_of",
    "peak_live",
    "place_of",
    "pressure_counts",
    "rewrite_graph",
    "scheduled_module",
    "scheduler",
    "score",
    "step_op",
    "traffic",
    "units_in",
    "users_in",
    "vrr_terms",
]
