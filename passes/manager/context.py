"""What a running pass may know beyond its module."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LEAST_CAP, MOST_REGISTERS = 24, 255
"""Registers of 32 bits, for one thread of a GPU. ptxas takes no lower cap."""

_target: ContextVar[tuple[str, str, int]] = ContextVar("target", default=("c", "", MOST_REGISTERS))


def current_target() -> str:
    """`c` or `cuda`."""
    return _target.get()[0]


def current_arch() -> str:
    """Such as `sm_80`, or empty where none was named."""
    return _target.get()[1]


def register_cap() -> int:
    """The registers that ptxas may give a thread."""
    return _target.get()[2]


@contextmanager
def compiling_for(target: str, arch: str = "", max_registers: int | None = None) -> Iterator[None]:
    token = _target.set((target, arch or current_arch(), max_registers or register_cap()))
    try:
        yield
    finally:
        _target.reset(token)
