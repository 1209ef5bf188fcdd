"""The ops of a module that are compiled on their own: kernels, and families' functions."""

from __future__ import annotations

from xdsl.dialects.builtin import ModuleOp

from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.function import FunctionOp

Unit = KernelOp | FunctionOp


def units_in(module: ModuleOp) -> list[Unit]:
    return [op for op in module.ops if isinstance(op, Unit)]


def alone(unit: Unit) -> ModuleOp:
    """A copy of its module, without the other units."""
    module = unit.parent_op()
    assert isinstance(module, ModuleOp)
    ops = [unit] if unit.boys_function is None else [unit, unit.boys_function]
    return ModuleOp([op.clone() for op in ops], dict(module.attributes))
