"""factorize-vrr: replace a large VRR by three small tables and loops over them.

The VRR acts on x, y and z separately, apart from raising the order m. So each axis gives a
polynomial in that raising, and an integral is the product of three, applied to the Boys values.
`dialects/eri/tiles.py` has the loops that multiply them.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Region
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter

from rcgc.dialects.eri.classes import Use
from rcgc.dialects.eri.contraction_ops import FactoredVrrOp, VrrOp
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.layouts import Layout
from rcgc.dialects.eri.node_ops import FactorStepOp, FactorUnitOp
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.terms import coefficients, factor_terms
from rcgc.dialects.eri.tiles import tiles
from rcgc.dialects.nodes import WriteOp
from rcgc.dialects.target import target_of
from rcgc.passes.analyses.graph import GraphBuilder

# Reverse mode makes a graph about 2.5 times as long. On a GPU that is still better than loops,
# whose tables would be off the chip.
_REVERSE_OVER_FORWARD = {"c": 2.5, "cuda": 1}
# A reversed loop has three multiply-adds for each forward one, and adds to its tables in memory. A
# raised VRR has about nine for each seed. The first weight is from 20 classes, timed on a Zen 2.
_BACKWARDS, _FOR_EACH_SEED = 4.8, 9


@dataclass(frozen=True)
class FactorizeVrrPass(ModulePass):
    """Lower each VRR with more than `above` accumulators to a table for each axis, and loops.

    Code then grows with the number of tile shapes, not of vertices. In C, a gradient's
    accumulators count 2.5 times. A gradient's loops either run backwards, or have one side
    `raised` and run only forwards. `cheapest` counts each way's multiply-adds. FP32 raises none.
    """

    name = "factorize-vrr"

    above: int = field(default=0, metadata={"range": (0, 10**9)})
    raised: Literal["cheapest", "none", "bra", "ket"] = "cheapest"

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
                vrr = _factored(kernel, vrr, self._raised_side(kernel))
            assert vrr is not None
            vrr.add_tiles()

    def _raised_side(self, kernel: KernelOp) -> Side | None:
        if kernel.kernel_class.use is not Use.GRADIENT or self.raised == "none":
            return None
        # With a tight second shell, a raised side subtracts terms far larger than its derivative.
        # FP32 would then exceed the bound on its rounding.
        if kernel.kernel_class.is_single:
            return None
        if self.raised != "cheapest":
            return Side(self.raised)
        return min((None, *Side), key=partial(_gradient_cost, kernel.contract.layout))


def _gradient_cost(layout: Layout, raised: Side | None) -> float:
    """Of a primitive quartet, in multiply-adds of a forward loop."""
    forward = sum(tile.multiply_adds for tile in tiles(layout.raised(raised)))
    return forward + _FOR_EACH_SEED * layout.size if raised else _BACKWARDS * forward


def _factored(kernel: KernelOp, vrr: VrrOp, raised: Side | None) -> FactoredVrrOp:
    # The tables need room too, so slots must be allocated again.
    for lifetime in kernel.lifetimes():
        lifetime.op.slot = None
    bra, ket = kernel.contract.layout.raised(raised).spans
    # A harmonic has traces once it is raised.
    traceless_sides = vrr.traceless_sides - {raised}
    table = coefficients(bra.high, ket.high)
    builder = GraphBuilder(table, WriteOp)
    builder.add(FactorUnitOp())
    for entry in table[1:]:
        side = _cheaper_side(entry.e, entry.f, traceless_sides)
        traceless = side in traceless_sides
        inputs = builder.operands(factor_terms(entry, side, traceless))
        builder.add(FactorStepOp(entry, side, traceless, inputs))
    Rewriter.replace_op(vrr, factored := FactoredVrrOp(Region(builder.block), raised))
    return factored


def _cheaper_side(e: int, f: int, traceless: frozenset[Side]) -> Side:
    """A step has two terms fewer where it need not lower its own side twice."""
    if not e or not f:
        return Side.BRA if e else Side.KET
    short_bra = e == 1 or Side.BRA in traceless
    return Side.BRA if short_bra and f > 1 else Side.KET
