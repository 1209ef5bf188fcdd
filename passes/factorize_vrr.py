"""factorize-vrr: replace a large VRR by three small tables and loops over them.

The VRR acts on x, y and z separately, apart from raising the order m. So each axis gives a
polynomial in that raising, and an integral is the product of three, applied to the Boys values.
`dialects/eri/tiles.py` has the loops that multiply them.
"""

from dataclasses import dataclass, field

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Region
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter

from rcgc.dialects.eri.contraction_ops import FactoredVrrOp, VrrOp
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.node_ops import FactorStepOp, FactorUnitOp
from rcgc.dialects.eri.shells import Side, Use
from rcgc.dialects.eri.terms import coefficients, factor_terms
from rcgc.dialects.nodes import WriteOp
from rcgc.dialects.target import target_of
from rcgc.passes.analyses.graph import GraphBuilder

# Reverse mode makes a graph about 2.5 times as long. On a GPU that is still better than loops,
# whose tables would be off the chip.
_REVERSE_OVER_FORWARD = {"c": 2.5, "cuda": 1}


@dataclass(frozen=True)
class FactorizeVrrPass(ModulePass):
    """Lower each VRR with more than `above` accumulators to a table for each axis, and loops.

    Code then grows with the number of tile shapes, not of vertices. In C, a gradient's
    accumulators count 2.5 times.
    """

    name = "factorize-vrr"

    above: int = field(default=0, metadata={"range": (0, 10**9)})

    def changes(self, kernel: KernelOp) -> bool:
        vrr = kernel.contract.whole_vrr
        if isinstance(vrr, FactoredVrrOp):
            return vrr.tiles is None
        is_gradient = kernel.kernel_class.use is Use.GRADIENT
        weight = _REVERSE_OVER_FORWARD[target_of(kernel).name] if is_gradient else 1
        return vrr is not None and weight * kernel.contract.layout.vertices.size > self.above

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in filter(self.changes, kernels_in(op)):
            vrr = kernel.contract.whole_vrr
            if isinstance(vrr, VrrOp):
                vrr = _factored(kernel, vrr)
            assert vrr is not None
            vrr.add_tiles()


def _factored(kernel: KernelOp, vrr: VrrOp) -> FactoredVrrOp:
    # The tables need room too, so slots must be allocated again.
    for lifetime in kernel.lifetimes():
        lifetime.op.slot = None
    bra, ket = kernel.contract.layout.spans
    table = coefficients(bra.high, ket.high)
    builder = GraphBuilder(table, WriteOp)
    builder.add(FactorUnitOp())
    for entry in table[1:]:
        side = _cheaper_side(entry.e, entry.f, vrr.traceless_sides)
        traceless = side in vrr.traceless_sides
        inputs = builder.operands(factor_terms(entry, side, traceless))
        builder.add(FactorStepOp(entry, side, traceless, inputs))
    Rewriter.replace_op(vrr, factored := FactoredVrrOp(Region(builder.block)))
    return factored


def _cheaper_side(e: int, f: int, traceless: frozenset[Side]) -> Side:
    """A step has two terms fewer where it need not lower its own side twice."""
    if not e or not f:
        return Side.BRA if e else Side.KET
    short_bra = e == 1 or Side.BRA in traceless
    return Side.BRA if short_bra and f > 1 else Side.KET
