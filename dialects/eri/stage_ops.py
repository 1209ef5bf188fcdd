"""What the stage-level ops share. Each acts on whole shell tensors, and may hold node graphs."""

from __future__ import annotations

from abc import ABC
from collections import Counter
from collections.abc import Iterable

from xdsl.ir import Block, Operation, SSAValue
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.eri.attributes import TensorType
from rcgc.dialects.eri.layouts import Layout
from rcgc.dialects.factors import calls_a_function
from rcgc.dialects.labels import Label, label_text
from rcgc.dialects.nodes import (
    AccumulateOp,
    WriteOp,
)
from rcgc.dialects.own_factors import FactorsOp
from rcgc.dialects.slots import BufferedOp


def layout_of(value: SSAValue) -> Layout:
    assert isinstance(value.type, TensorType)
    return value.type.data


def check_outputs(
    owner: Operation, blocks: Iterable[Block], expected: Iterable[Label], may_lack: bool = False
) -> None:
    """Each expected label reaches exactly one sink."""
    sinks = (op for block in blocks for op in block.ops if isinstance(op, AccumulateOp | WriteOp))
    counts = Counter(op.label for op in sinks)
    for label in expected:
        if (count := counts.pop(label, int(may_lack))) != 1:
            raise VerifyException(
                f"{owner.name} must output {label_text(label)} once, not {count} times"
            )
    for extra in counts:
        text = "without a label" if extra is None else label_text(extra)
        raise VerifyException(f"{owner.name} has no component {text}")


def kernel_factors(owner: FactorsOp) -> set[str]:
    factors = owner.checked_factors()
    for name, formula in owner.own_formulas.items():
        if calls_a_function(formula):
            raise VerifyException(f"the factor {name} is a kernel's, so it takes only + - * /")
    return set(factors.names)


class TensorOp(BufferedOp, ABC):
    """An op whose result is a tensor that needs storage."""

    @property
    def slot_count(self) -> int:
        return layout_of(self.results[0]).size
