"""What comes from outside rcgc: plug-in files, and the passes and ops that they define."""

from __future__ import annotations

import os
import re
import sys
import sysconfig
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from xdsl.context import Context
from xdsl.irdl import IRDLOperation
from xdsl.passes import ModulePass
from xdsl.universe import XDSL_UNIVERSE

from rcgc.dialects.errors import PipelineError
from rcgc.dialects.function import Family
from rcgc.passes.analyses.axis_rules import PLUGIN_RULES
from rcgc.passes.manager.registry import PASSES

_registered: dict[str, type[ModulePass]] = {}
_loaded_sources: dict[Path, bytes] = {}
_imported_beside: dict[str, Path] = {}
_ops: dict[str, type[IRDLOperation]] = {}


def register_pass(pass_type: type[ModulePass]) -> None:
    if pass_type.name in (*PASSES, "paper", "default"):
        raise PipelineError(f"the name {pass_type.name} is rcgc's own; give your pass another")
    _registered[pass_type.name] = pass_type


def plugin_passes() -> dict[str, type[ModulePass]]:
    """Includes those that RCGC_PASS_PLUGINS lists. A file is taken as it is now."""
    for path, source in list(_loaded_sources.items()):
        if path.is_file() and _read(path) != source:
            load_pass_plugin(path)
    for listed in filter(None, os.environ.get("RCGC_PASS_PLUGINS", "").split(os.pathsep)):
        if Path(listed).absolute() not in _loaded_sources:
            load_pass_plugin(listed)
    return dict(_registered)


def outside_passes() -> dict[str, type[ModulePass]]:
    """Those of plug-ins, and those that packages install through `xdsl.universe`."""
    installed = {}
    for entry in entry_points(group="xdsl.universe"):
        with _loading(entry.value):
            for name, load in entry.load().all_passes.items():
                if name not in PASSES and name not in XDSL_UNIVERSE.all_passes:
                    installed[name] = load()
    return installed | plugin_passes()


def plugin_origins() -> list[str]:
    """The files and modules from which another process can load the same plug-ins."""
    modules = {each.__module__ for each in (*plugin_passes().values(), *PLUGIN_RULES.values())}
    importable = (name for name in sorted(modules) if _is_module_name(name) and name != "__main__")
    return [*map(str, _loaded_sources), *importable]


def load_plugin_ops(context: Context) -> None:
    """So that IR with a plug-in's own ops can be parsed."""
    for op in _ops.values():
        if context.get_optional_op(op.name) is None:
            context.load_op(op)


def own_frame(error: BaseException, module: str) -> traceback.FrameSummary:
    """The innermost line that is a user's, or else is in the package of the pass in `module`."""
    package = sys.modules.get(module.partition(".")[0])
    home = (*getattr(package, "__path__", ()), getattr(package, "__file__", None) or "<none>")
    folders = (sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    libraries = (*folders, "<")
    frames = traceback.extract_tb(error.__traceback__)
    names = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    own = [
        frame
        for frame, name in zip(frames, names, strict=True)
        if frame.filename.startswith(home)
        or not (frame.filename.startswith(libraries) or name.startswith("rcgc."))
    ]
    return (own or frames)[-1]


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise PipelineError(f"cannot read the plug-in {path}: {error.strerror}") from None


def _is_module_name(text: str) -> bool:
    return bool(re.fullmatch(r"[^\W\d]\w*(\.\w+)*", text)) and not text.endswith(".py")


@contextmanager
def _loading(plugin: object) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        frame = own_frame(error, "")
        is_users = frame.filename != __file__ and not frame.filename.startswith("<")
        place = f", in {Path(frame.filename).name}, line {frame.lineno}" * is_users
        raise PipelineError(
            f"cannot load the plug-in {plugin}{place}: {type(error).__name__}: {error}"
        ) from error


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """A plug-in can import the files beside it, even if another had files of the same names."""
    for name, home in _imported_beside.items():
        if home != folder and (folder / f"{name}.py").exists():
            sys.modules.pop(name, None)
    known = set(sys.modules)
    sys.path.append(str(folder))
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(str(folder))]
        new = (name for name in sys.modules.keys() - known if (folder / f"{name}.py").exists())
        _imported_beside.update(dict.fromkeys(new, folder))


def _run_file(file: Path) -> types.ModuleType:
    module = types.ModuleType(f"rcgc plug-in {file}")
    module.__file__, sys.modules[module.__name__] = str(file), module
    source = _read(file)
    for name in [n for n, each in _registered.items() if each.__module__ == module.__name__]:
        del _registered[name]
    for name in [n for n, rule in PLUGIN_RULES.items() if rule.__module__ == module.__name__]:
        del PLUGIN_RULES[name]
    _loaded_sources.pop(file, None)
    with _importing_from(file.parent), _loading(file):
        # Not imported: bytecode caching would miss an edit made within the same second.
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    _loaded_sources[file] = source
    return module


def _is_outside(value: object) -> bool:
    return not str(getattr(value, "__module__", "")).startswith(("rcgc.", "xdsl."))


def load_pass_plugin(path: str | os.PathLike[str]) -> list[str]:
    """Run a Python file, or import a module, and make its passes usable in pipelines.

    Those that it defines and those that it imports both count. Returns their names.
    A file is run again whenever it has changed.
    """
    if isinstance(path, str) and _is_module_name(path) and not os.path.isfile(path):
        with _loading(path):
            module = import_module(path)
    else:
        module = _run_file(Path(path).absolute())
    # `import mine` brings in that module's passes too.
    imported = (v for v in vars(module).values() if isinstance(v, types.ModuleType))
    values = [value for each in (module, *imported) for value in vars(each).values()]
    classes: list[Any] = [
        each
        for each in values
        if isinstance(each, type) and issubclass(each, ModulePass | IRDLOperation)
        if _is_outside(each) and isinstance(getattr(each, "name", None), str)
    ]
    passes = [each for each in dict.fromkeys(classes) if issubclass(each, ModulePass)]
    ops = {each.name: each for each in classes if issubclass(each, IRDLOperation)}
    has_rule = any(value is rule for value in values for rule in PLUGIN_RULES.values())
    if not (passes or ops or has_rule or any(isinstance(value, Family) for value in values)):
        _loaded_sources.pop(Path(path).absolute(), None)
        raise PipelineError(
            f"the plug-in {path} defines no ModulePass with a name, and no scheduler, "
            "axis rule, op or family"
        )
    _ops.update(ops)
    for each in passes:
        register_pass(each)
    return [each.name for each in passes]
