"""The `recurrence` dialect, as xDSL registers it."""

from xdsl.context import Context
from xdsl.dialects.builtin import Builtin
from xdsl.ir import Dialect

from rcgc.dialects import boys, function, loops, node_attributes, nodes, slots, target
from rcgc.dialects.eri import (
    attributes,
    consumers,
    contraction_ops,
    digestion,
    node_ops,
    reverse_ops,
    transform_ops,
)
from rcgc.dialects.eri.kernel import KernelOp

Recurrence = Dialect(
    "recurrence",
    [
        function.FunctionOp,
        loops.LoopOp,
        nodes.OneOp,
        nodes.LoadOp,
        nodes.TotalOp,
        nodes.CombineOp,
        nodes.MultiplyOp,
        nodes.AccumulateOp,
        nodes.WriteOp,
        nodes.PutOp,
        nodes.AddOp,
        boys.BoysFunctionOp,
        boys.CallOp,
        boys.ColumnOp,
        slots.BarrierOp,
        KernelOp,
        contraction_ops.ContractOp,
        contraction_ops.VrrOp,
        contraction_ops.FactoredVrrOp,
        transform_ops.HrrOp,
        transform_ops.Cart2SphOp,
        transform_ops.SweepOp,
        transform_ops.RelabelOp,
        reverse_ops.ReverseVrrOp,
        reverse_ops.ReverseLoopOp,
        consumers.DigestOp,
        consumers.StoreOp,
        consumers.ForcesOp,
        consumers.GradientOp,
        consumers.MatricesOp,
        consumers.HessianOp,
        digestion.NestOp,
        node_ops.BoysOp,
        node_ops.VrrStepOp,
        node_ops.FactorUnitOp,
        node_ops.FactorStepOp,
        node_ops.ReadOp,
        node_ops.HrrStepOp,
        node_ops.DerivativeStepOp,
        node_ops.Cart2SphStepOp,
    ],
    [
        node_attributes.NameAttr,
        node_attributes.PlaceAttr,
        node_attributes.WeightsAttr,
        node_attributes.RowsAttr,
        boys.BoysTableAttr,
        digestion.LoopsAttr,
        slots.TeamAttr,
        target.TargetAttr,
        attributes.TensorType,
        attributes.QuartetAttr,
        attributes.VertexAttr,
        attributes.CoefficientAttr,
        attributes.ProductAttr,
        attributes.SideAttr,
        attributes.AxisAttr,
        attributes.IndexAttr,
    ],
)


def make_context() -> Context:
    context = Context()
    context.load_dialect(Builtin)
    context.load_dialect(Recurrence)
    return context
