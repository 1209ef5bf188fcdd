"""A pass that is wrong on purpose, to show what the check and `rcgc reduce` say."""

from dataclasses import dataclass

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter

from rcgc.plugin import CombineOp, VrrStepOp


@dataclass(frozen=True)
class WrongOnD(ModulePass):
    """Keep only the first term of each step that reaches x^2 in the ket."""

    name = "wrong-on-d"

    def apply(self, ctx: Context, module: ModuleOp) -> None:
        for op in list(module.walk()):
            if isinstance(op, VrrStepOp) and op.label.f[0] == 2:
                Rewriter.replace_op(op, CombineOp(op.label, op.terms()[:1], op.operands[:1]))
