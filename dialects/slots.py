"""Slots: where an op's values lie in a buffer, and for how long."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from xdsl.dialects.builtin import I64, IntegerAttr
from xdsl.irdl import IRDLOperation, opt_prop_def
from xdsl.utils.exceptions import VerifyException


class BufferedOp(IRDLOperation, ABC):
    """An op whose values can take consecutive slots of a buffer."""

    slot = opt_prop_def(IntegerAttr[I64])

    @property
    @abstractmethod
    def slot_count(self) -> int: ...

    @property
    def first_slot(self) -> int | None:
        return None if self.slot is None else self.slot.value.data


class Lifetime(NamedTuple):
    """The stages, both included, during which an op's values occupy the buffer."""

    op: BufferedOp
    birth: int
    death: int

    def overlaps(self, other: Lifetime) -> bool:
        return self.birth <= other.death and other.birth <= self.death


def check_slots(lifetimes: Sequence[Lifetime]) -> None:
    placed = [(life, slot) for life in lifetimes if (slot := life.op.first_slot) is not None]
    if len(placed) != len(lifetimes):
        raise VerifyException("either every stage has a slot or none has")
    if min(slot for _, slot in placed) < 0:
        raise VerifyException("a slot cannot be negative")
    for (one, start), (other, other_start) in combinations(placed, 2):
        shared = max(start, other_start)
        end = min(start + one.op.slot_count, other_start + other.op.slot_count)
        if shared < end and one.overlaps(other):
            raise VerifyException(
                f"slot {shared} holds two live values, of {one.op.name} and {other.op.name}"
            )
