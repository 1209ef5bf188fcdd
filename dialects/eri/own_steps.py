"""Step ops that a plug-in defines by their terms."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

from xdsl.ir import SSAValue
from xdsl.irdl import irdl_op_definition, prop_def

from rcgc.dialects.errors import PipelineError
from rcgc.dialects.labels import Label, Term
from rcgc.dialects.node_attributes import LABEL_ATTRIBUTES
from rcgc.dialects.nodes import StepOp


def step_op(name: str) -> Callable[[Callable[[Label], Sequence[Term]]], Any]:
    """Turn a function from a label to its terms into an op, made by `op(label, operands)`.

    `op.terms_for(label)` is the function itself.
    """
    if not isinstance(name, str) or not re.fullmatch(r"(?!recurrence\.)\w+\.\w+", name, re.ASCII):
        raise PipelineError('a step op needs a dialect and a name, as in @step_op("mine.step")')

    def define(terms: Callable[[Label], Sequence[Term]]) -> Any:
        def construct(op: Any, label: Label, inputs: Sequence[SSAValue]) -> None:
            StepOp.__init__(op, inputs, target=LABEL_ATTRIBUTES[type(label)](label))

        members = {
            "name": name,
            "target": prop_def(),
            "__init__": construct,
            "label": property(lambda op: op.target.data),
            "terms": lambda op: list(terms(op.label)),
            "terms_for": staticmethod(terms),
            "__module__": terms.__module__,
            "__doc__": terms.__doc__,
        }
        return irdl_op_definition(type(terms.__name__, (StepOp,), members))

    return define
