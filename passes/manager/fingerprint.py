"""A checksum of all that a plug-in's pass can depend on, so that a cached run can skip the pass.

It covers the pass's code as it is in memory, and every function, class and value that the code
names. A pass that can reach anything else, such as a file, has none.
"""

from __future__ import annotations

import dis
import hashlib
import io
import pickle
import sys
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from itertools import pairwise
from types import BuiltinFunctionType, CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

from rcgc.passes.analyses.axis_rules import PLUGIN_RULES

# What these give depends only on their arguments and their version, or is never part of an order.
_TRUSTED = {
    *("rcgc", "xdsl", "networkx", "numpy", "scipy", "builtins", "__future__", "abc", "bisect"),
    *("collections", "contextlib", "copy", "copyreg", "dataclasses", "enum", "fractions"),
    *("functools", "graphlib", "heapq", "itertools", "logging", "math", "operator", "random"),
    *("re", "statistics", "time", "types", "typing", "warnings"),
}
_REACHES_OUTSIDE = {
    *("open", "input", "eval", "exec", "globals", "__import__", "DataSource", "memmap"),
    *("load", "loadtxt", "genfromtxt", "fromfile", "fromregex", "io", "mmread", "loadmat"),
    *("assess", "compile_quartet", "load_pass_plugin", "ApplyOrderPass"),
}
# All but the file and the lines, so that a comment changes nothing.
_OF_CODE = (
    *("code", "consts", "names", "varnames", "freevars", "exceptiontable"),
    *("argcount", "kwonlyargcount", "flags"),
)
# Imported inside a function, these would hide the state of their global generators.
_WITH_STATE = ("random", "numpy")
_READS_A_MEMBER = ("LOAD_ATTR", "LOAD_METHOD")
_WRAPPERS: Any = (staticmethod, classmethod, type(cache(len)))
_OF_PYTHON = ("__dict__", "__weakref__", "__doc__", "__dataclass_fields__", "_abc_impl")


def _is_trusted(module: str | None) -> bool:
    """An accelerator such as `_heapq` counts as its module."""
    root = ("builtins" if module is None else module).partition(".")[0]
    return root in _TRUSTED or root.lstrip("_") in _TRUSTED


def _is_importable(thing: Any) -> bool:
    found: Any = sys.modules.get(thing.__module__)
    for name in thing.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is thing


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


class _Describer(pickle.Pickler):
    """pickle would store a function or a class by its name alone."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self._seen: dict[int, int] = {}

    def reducer_override(self, thing: Any) -> Any:
        if thing is list:
            return NotImplemented
        if id(thing) in self._seen:
            return list, ([self._seen[id(thing)]],)
        if isinstance(thing, FunctionType | type | ModuleType):
            self._seen[id(thing)] = len(self._seen)
        parts = self._parts(thing)
        return NotImplemented if parts is None else (list, (parts,))

    def _parts(self, thing: Any) -> list[Any] | None:
        if thing is sys.stdout or thing is sys.stderr:
            return []
        match thing:
            case type() if _is_trusted(thing.__module__) and _is_importable(thing):
                if _reaches_outside(thing.__name__):
                    raise pickle.PicklingError
                return None
            case type():
                members = {k: v for k, v in vars(thing).items() if k not in _OF_PYTHON}
                return [thing.__qualname__, thing.__bases__, members]
            case FunctionType():
                return self._function(thing)
            case CodeType():
                return [getattr(thing, f"co_{part}") for part in _OF_CODE]
            case ModuleType():
                return _module(thing, None)
            case BuiltinFunctionType() if not _is_trusted(thing.__module__):
                raise pickle.PicklingError
            case property():
                return [thing.fget]
            case MappingProxyType():
                return [dict(thing)]
        return [thing.__wrapped__] if isinstance(thing, _WRAPPERS) else None

    def _function(self, function: FunctionType) -> list[Any]:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        if _is_trusted(module := function.__globals__.get("__name__")):
            if _reaches_outside(function.__name__):
                raise pickle.PicklingError
            # One that was made inside another, as a scheduler's `apply` is, holds the user's.
            name = function.__code__.co_qualname
            return [module, name, cells if "<locals>" in name else None]
        codes = list(_codes(function.__code__))
        names = sorted({name for code in codes for name in code.co_names})
        steps = [step for code in codes for step in dis.get_instructions(code)]
        imported = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
        if any(map(_reaches_outside, names)) or not all(map(_is_trusted, imported)):
            raise pickle.PicklingError
        if any(each.startswith(_WITH_STATE) for each in imported):
            raise pickle.PicklingError
        # Of a module that is passed on as a value, any member may be read.
        whole = {
            step.argval
            for step, after in pairwise(steps)
            if step.opname == "LOAD_GLOBAL" and after.opname not in _READS_A_MEMBER
        }
        known = [
            (name, function.__globals__[name]) for name in names if name in function.__globals__
        ]
        used = [
            _module(each, names) if isinstance(each, ModuleType) and name not in whole else each
            for name, each in known
        ]
        used += _hidden_states(steps, function.__globals__)
        defaults = function.__defaults__, function.__kwdefaults__
        return [function.__code__, defaults, vars(function), cells, used]


def _hidden_states(steps: list[dis.Instruction], known: dict[str, Any]) -> Iterator[Any]:
    """A module's function may be a method, as `random.shuffle` is of a generator with a seed."""
    found = None
    for step in steps:
        if step.opname == "LOAD_GLOBAL":
            found = known.get(step.argval)
        elif step.opname in _READS_A_MEMBER and isinstance(found, ModuleType):
            found = getattr(found, step.argval, None)
            if not isinstance(owner := getattr(found, "__self__", None), ModuleType):
                yield owner
        elif step.opname != "EXTENDED_ARG":
            found = None


def _reaches_outside(name: str) -> bool:
    return name in _REACHES_OUTSIDE or name.startswith("read_")


def _module(module: ModuleType, names: list[str] | None) -> list[Any]:
    """Of a module that is not trusted, the members with these names."""
    if _is_trusted(module.__name__):
        return [module.__name__]
    wanted = vars(module) if names is None else names
    return [(n, vars(module)[n]) for n in wanted if n in vars(module) and not n.startswith("__")]


def fingerprint(thing: object) -> str | None:
    libraries = [sys.version, *map(version, ("networkx", "numpy", "scipy"))]
    try:
        _Describer(stream := io.BytesIO()).dump([libraries, PLUGIN_RULES, thing])
    except Exception:
        # Any object may refuse to be pickled, in any way.
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()
