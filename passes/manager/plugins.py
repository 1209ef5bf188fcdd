"""What comes from outside rcgc: plug-in files, and the passes and ops that they define."""

from __future__ import annotations

import os
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from xdsl.context import Context
from xdsl.irdl import IRDLOperation
from xdsl.passes import ModulePass

from rcgc.dialects.errors import PipelineError
from rcgc.dialects.function import Family
from rcgc.passes.analyses.axis_rules import PLUGIN_RULES
from rcgc.passes.manager.registry import PASSES

_registered: dict[str, type[ModulePass]] = {}
_loaded_sources: dict[Path, bytes] = {}
_ops: dict[str, type[IRDLOperation]] = {}


def register_pass(pass_type: type[ModulePass]) -> None:
    if pass_type.name in (*PASSES, "paper", "default"):
        raise PipelineError(f"the name {pass_type.name} is rcgc's own; give your pass another")
    _registered[pass_type.name] = pass_type


def plugin_passes() -> dict[str, type[ModulePass]]:
    """Includes those in the files that RCGC_PASS_PLUGINS lists, as the files are now."""
    listed = filter(None, os.environ.get("RCGC_PASS_PLUGINS", "").split(os.pathsep))
    for path in dict.fromkeys([*_loaded_sources, *(Path(each).absolute() for each in listed)]):
        if path not in _loaded_sources or (path.is_file() and _read(path) != _loaded_sources[path]):
            load_pass_plugin(path)
    return dict(_registered)


def load_plugin_ops(context: Context) -> None:
    """So that IR with a plug-in's own ops can be parsed."""
    for op in _ops.values():
        if context.get_optional_op(op.name) is None:
            context.load_op(op)


def own_frame(error: BaseException, module: str) -> traceback.FrameSummary:
    """The innermost line of a plug-in or of `module` that an exception passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    for files in (
        set(map(str, _loaded_sources)),
        {getattr(sys.modules.get(module), "__file__", "")},
    ):
        if own := [frame for frame in frames if frame.filename in files]:
            return own[-1]
    return frames[-1]


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise PipelineError(f"cannot read the plug-in {path}: {error.strerror}") from None


def load_pass_plugin(path: str | os.PathLike[str]) -> list[str]:
    """Run a Python file and make every `ModulePass` that it defines usable in pipelines.

    Returns their names. The file is run again whenever it has changed.
    """
    file = Path(path).absolute()
    module = types.ModuleType(f"rcgc plug-in {file}")
    module.__file__, sys.modules[module.__name__] = str(file), module
    source = _read(file)
    for name in [n for n, each in _registered.items() if each.__module__ == module.__name__]:
        del _registered[name]
    for name in [n for n, rule in PLUGIN_RULES.items() if rule.__module__ == module.__name__]:
        del PLUGIN_RULES[name]
    _loaded_sources.pop(file, None)
    try:
        # Not imported: bytecode caching would miss an edit made within the same second.
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)
        ]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        raise PipelineError(
            f"cannot load the plug-in {place}: {type(error).__name__}: {error}"
        ) from error
    own = [v for v in vars(module).values() if getattr(v, "__module__", "") == module.__name__]
    classes: list[Any] = [
        c for c in own if isinstance(c, type) and isinstance(getattr(c, "name", None), str)
    ]
    defined = [each for each in classes if issubclass(each, ModulePass)]
    ops = {each.name: each for each in classes if issubclass(each, IRDLOperation)}
    has_rule = any(rule in own for rule in PLUGIN_RULES.values())
    if not (
        defined or ops or has_rule or any(isinstance(v, Family) for v in vars(module).values())
    ):
        raise PipelineError(
            f"the plug-in {path} defines no ModulePass with a name, and no scheduler, "
            "axis rule, op or family"
        )
    _ops.update(ops)
    for each in defined:
        register_pass(each)
    _loaded_sources[file] = source
    return [each.name for each in defined]
