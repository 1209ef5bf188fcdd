"""What a running pass may know beyond its module."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_target: ContextVar[tuple[str, str]] = ContextVar("target", default=("c", ""))


def current_target() -> str:
    """`c` or `cuda`."""
    return _target.get()[0]


def current_arch() -> str:
    """Such as `sm_80`, or empty where none was named."""
    return _target.get()[1]


@contextmanager
def compiling_for(target: str, arch: str = "") -> Iterator[None]:
    token = _target.set((target, arch or current_arch()))
    try:
        yield
    finally:
        _target.reset(token)
