"""differentiate: turn a class into its derivatives by some of its centres.

A Gaussian's derivative is one Gaussian of higher l, times twice the exponent, less one of lower l.
So the contraction gets one more level at each end and sums weighted by the exponents. The pass only
changes the tensors' types to say so. The steps appear when the stages are lowered.
"""

from dataclasses import dataclass
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block, Operation, Region
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter

from rcgc.dialects.eri.consumers import ConsumerOp, ForcesOp, HessianOp, MatricesOp
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.shells import Derivatives, KernelClass, Layout, Use
from rcgc.dialects.eri.stage_ops import ContractOp, VrrOp
from rcgc.dialects.errors import PipelineError
from rcgc.passes.analyses.stage_order import Stage, moved_stage
from rcgc.passes.manager.phases import Phase

NONE, BY_FIRST, BY_BOTH, TWICE_BY_BOTH = Derivatives
_FORMS: dict[tuple[str, int, str], tuple[tuple[Derivatives, Derivatives], type[ConsumerOp]]] = {
    ("a", 1, "energy"): ((BY_FIRST, NONE), ForcesOp),
    ("ab", 1, "energy"): ((BY_BOTH, NONE), ForcesOp),
    ("ab", 1, "matrices"): ((BY_BOTH, NONE), MatricesOp),
    ("ab", 2, "energy"): ((TWICE_BY_BOTH, NONE), HessianOp),
    ("ac", 2, "energy"): ((BY_FIRST, BY_FIRST), HessianOp),
}


@dataclass(frozen=True)
class DifferentiatePass(ModulePass):
    """Differentiate by some of the centres, and contract straight to forces or the Hessian.

    Forces need `ab` on (ab|cd) and `a` on (cd|ab). With `order=2`, the Hessian needs `ab` on both,
    and `ac` on one. The rest follows from translational invariance. `into=matrices` keeps the
    first derivatives of J and K.
    """

    name = "differentiate"
    PHASE = Phase.DIFFERENTIATE

    centres: Literal["a", "ab", "ac"] = "ab"
    order: Literal[1, 2] = 1
    into: Literal["energy", "matrices"] = "energy"

    @staticmethod
    def giving(wanted: KernelClass) -> "DifferentiatePass":
        if wanted.use is Use.HESSIAN:
            return DifferentiatePass("ac" if wanted.centres == 1 else "ab", 2)
        into: Literal["energy", "matrices"] = "matrices" if wanted.use else "energy"
        return DifferentiatePass("a" if wanted.centres == 1 else "ab", 1, into)

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        if (options := (self.centres, self.order, self.into)) not in _FORMS:
            raise PipelineError(
                f"{self.name}: order=1 takes centres a or ab, order=2 takes ab or ac, "
                "and into=matrices takes order=1 and ab"
            )
        derivatives, consumer = _FORMS[options]
        for kernel in kernels_in(op):
            vrr = kernel.contract.whole_vrr
            stages = [stage for stage in kernel.transforms if isinstance(stage, Stage)]
            if kernel.kernel_class.centres:
                raise PipelineError(f"{self.name} runs once; order=2 gives second derivatives")
            if kernel.lone_sides:
                raise PipelineError(f"{self.name} takes classes of four centres only")
            if not isinstance(vrr, VrrOp) or stages != kernel.transforms or kernel.tier is not None:
                raise PipelineError(f"{self.name} must run before lowering and legalize-tier")
            if kernel.boys_function is not None or any(each.nests for each in kernel.digests):
                raise PipelineError(f"{self.name} must run before lower-boys and lower-digest")
            layout = Layout.before_hrr(kernel.quartet, *derivatives)
            # The derivative of a harmonic shell has traces.
            traceless = [s for s in vrr.traceless_sides if not layout.side(s).derivatives]
            loop = Region(Block([VrrOp(traceless)]))
            ops: list[Operation] = [ContractOp(layout, [loop])]
            for stage in stages:
                ops.append(moved_stage(stage, ops[-1].results[0]))
            ops.append(consumer(ops[-1].results[0]))
            derivative = KernelOp(kernel.quartet, Region(Block(ops)))
            derivative.element = kernel.element
            Rewriter.replace_op(kernel, derivative)
