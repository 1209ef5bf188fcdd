"""differentiate: turn a class into its derivatives by its centres.

Forward mode: a Gaussian's derivative is one of higher l, times twice the exponent, less one of
lower l. So the contraction gets one more level at each end and sums weighted by the exponents. The
pass only changes the tensors' types to say so. The steps appear when the stages are lowered.

Reverse mode: a force is the derivative of one number, so the graphs can run backwards from the pair
density. It takes them as they are, after any rewrite. The folder `reverse` has the rules.
"""

from dataclasses import dataclass
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block, Operation, Region
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter

from rcgc.dialects.eri.classes import KernelClass, Use
from rcgc.dialects.eri.consumers import ConsumerOp, ForcesOp, GradientOp, HessianOp, MatricesOp
from rcgc.dialects.eri.contraction_ops import ContractOp, VrrOp
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.layouts import Derivatives, Layout
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.function import functions_in
from rcgc.passes.analyses.stage_order import Stage, moved_stage
from rcgc.passes.lower_hrr import lower_stages
from rcgc.passes.manager.phases import Phase
from rcgc.passes.reverse.contraction import reverse_contraction
from rcgc.passes.reverse.functions import reverse_function
from rcgc.passes.reverse.sweeps import needed_sums, reverse_sweep

NONE, BY_FIRST, BY_BOTH, TWICE_BY_BOTH = Derivatives
_FORMS: dict[tuple[str, int, str], tuple[tuple[Derivatives, Derivatives], type[ConsumerOp]]] = {
    ("a", 1, "energy"): ((BY_FIRST, NONE), ForcesOp),
    ("ab", 1, "energy"): ((BY_BOTH, NONE), ForcesOp),
    ("ab", 1, "matrices"): ((BY_BOTH, NONE), MatricesOp),
    ("ab", 2, "energy"): ((TWICE_BY_BOTH, NONE), HessianOp),
    ("ac", 2, "energy"): ((BY_FIRST, BY_FIRST), HessianOp),
}


def ask_for_gradient(kernel: KernelOp) -> None:
    """Its stages stay as they are, so any pass for plain integrals still applies."""
    if kernel.lone_sides:
        raise PipelineError("differentiate takes classes of four centres only")
    if kernel.kernel_class.use is not Use.GRADIENT:
        gradient = GradientOp(kernel.integrals)
        for consumer in kernel.consumers:
            Rewriter.erase_op(consumer)
        kernel.body.block.add_op(gradient)
        # A gradient needs one more order.
        kernel.drop_boys_function()
    if kernel.tier_number == 2:
        raise PipelineError("differentiate must run before legalize-tier chooses Tier 2")


@dataclass(frozen=True)
class DifferentiatePass(ModulePass):
    """Differentiate by some of the centres, and contract straight to forces or the Hessian.

    Forces need `ab` on (ab|cd) and `a` on (cd|ab). With `order=2`, the Hessian needs `ab` on both,
    and `ac` on one. The rest follows from translational invariance. `into=matrices` keeps the
    first derivatives of J and K. `mode=reverse` gives all forces of a lowered kernel at once. For a
    family's function, it gives the derivatives `by` those inputs, or by all but the terms'.
    """

    name = "differentiate"
    PHASE = Phase.DIFFERENTIATE

    centres: Literal["a", "ab", "ac"] = "ab"
    order: Literal[1, 2] = 1
    into: Literal["energy", "matrices"] = "energy"
    mode: Literal["forward", "reverse"] = "forward"
    by: tuple[str, ...] = ()

    @staticmethod
    def giving(wanted: KernelClass) -> "DifferentiatePass":
        if wanted.use is Use.HESSIAN:
            return DifferentiatePass("ac" if wanted.centres == 1 else "ab", 2)
        into: Literal["energy", "matrices"] = "matrices" if wanted.use else "energy"
        return DifferentiatePass("a" if wanted.centres == 1 else "ab", 1, into)

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        if self.mode == "reverse":
            self._reverse(op)
        elif self.by:
            raise PipelineError(f"{self.name}: `by` goes with mode=reverse")
        else:
            self._forward(op)

    def _reverse(self, module: ModuleOp) -> None:
        if (self.centres, self.order, self.into) != ("ab", 1, "energy"):
            raise PipelineError(f"{self.name}: mode=reverse takes no centres, order or into")
        for function in functions_in(module):
            function.drop_boys_function()
            points, constants, _ = function.inputs
            reverse_function(function, self.by or points + constants)
        for kernel in kernels_in(module):
            if self.by:
                raise PipelineError(f"{self.name}: `by` is for a family's function")
            if kernel.is_reversed or kernel.kernel_class.centres:
                raise PipelineError(f"{self.name} runs once; order=2 gives second derivatives")
            if isinstance(kernel.contract.whole_vrr, VrrOp):
                raise PipelineError(
                    f"{self.name}{{mode=reverse}} needs a graph: run lower-axis-priority before it"
                )
            ask_for_gradient(kernel)
            lower_stages(kernel)
            for sweep in kernel.sweeps:
                reverse_sweep(sweep)
            reverse_contraction(kernel.contract, needed_sums(kernel))

    def _forward(self, op: ModuleOp) -> None:
        if (options := (self.centres, self.order, self.into)) not in _FORMS:
            raise PipelineError(
                f"{self.name}: order=1 takes centres a or ab, order=2 takes ab or ac, "
                "and into=matrices takes order=1 and ab"
            )
        derivatives, consumer = _FORMS[options]
        for kernel in kernels_in(op):
            vrr = kernel.contract.whole_vrr
            stages = [stage for stage in kernel.transforms if isinstance(stage, Stage)]
            if kernel.kernel_class.is_derivative:
                raise PipelineError(f"{self.name} runs once; order=2 gives second derivatives")
            if kernel.lone_sides:
                raise PipelineError(f"{self.name} takes classes of four centres only")
            if not isinstance(vrr, VrrOp) or stages != kernel.transforms or kernel.tier is not None:
                raise PipelineError(f"{self.name} must run before lowering and legalize-tier")
            if kernel.boys_function is not None or kernel.nests:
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
