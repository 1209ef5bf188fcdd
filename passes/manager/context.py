"""The target of the module that a pass is running on, for code that has no op at hand."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from xdsl.dialects.builtin import ModuleOp

from rcgc.dialects.target import Target, target_of

_running_on: ContextVar[ModuleOp | None] = ContextVar("module", default=None)


def _target() -> Target:
    module = _running_on.get()
    return Target() if module is None else target_of(module)


def current_target() -> str:
    """`c` or `cuda`."""
    return _target().name


def current_arch() -> str:
    """Such as `sm_80`, or empty where none was named."""
    return _target().arch


@contextmanager
def running_on(module: ModuleOp) -> Iterator[None]:
    token = _running_on.set(module)
    try:
        yield
    finally:
        _running_on.reset(token)
