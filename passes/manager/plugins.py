"""Passes from outside rcgc: plug-in files, and schedulers written as functions."""

from __future__ import annotations

import os
import sys
import traceback
import types
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.dialects.eri.node_ops import NodeOp
from rcgc.dialects.eri.terms import identifier
from rcgc.dialects.errors import PipelineError
from rcgc.passes.analyses.graph import (
    apply_order,
    inputs_of,
    nodes_of,
    outputs_of,
    sweep_blocks,
    vrr_blocks,
)
from rcgc.passes.manager.registry import PASSES

if TYPE_CHECKING:
    import networkx as nx

_registered: dict[str, type[ModulePass]] = {}
_loaded_sources: dict[Path, bytes] = {}


def _register(pass_type: type[ModulePass]) -> None:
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
    defined = [
        each
        for each in vars(module).values()
        if isinstance(each, type) and issubclass(each, ModulePass)
        if each.__module__ == module.__name__ and isinstance(getattr(each, "name", None), str)
    ]
    if not defined:
        raise PipelineError(
            f"the plug-in {path} defines no ModulePass with a name, and no scheduler"
        )
    for each in defined:
        _register(each)
    _loaded_sources[file] = source
    return [each.name for each in defined]


def named_nodes(block: Block) -> dict[str, NodeOp]:
    named: dict[str, NodeOp] = {}
    for node in nodes_of(block):
        name = identifier(node.label)
        named[f"{name}_{len(named)}" if name in named else name] = node
    return named


def as_digraph(block: Block) -> nx.DiGraph:
    """Nodes are names in their present order, with `label` and `output`. Edges go to users."""
    import networkx as nx

    names, outputs = (
        {node: name for name, node in named_nodes(block).items()},
        set(outputs_of(block)),
    )
    graph = nx.DiGraph()
    for node, name in names.items():
        graph.add_node(name, label=node.label, output=node in outputs)
        graph.add_edges_from((names[source], name) for source in inputs_of(node))
    return graph


def _checked_order(name: str, block: Block, order: Any) -> list[NodeOp]:
    named = named_nodes(block)
    if not isinstance(order, Iterable):
        raise PipelineError(f"scheduler {name} must return the nodes in order, not {order!r}")
    listed = list(order)
    for each in listed:
        if not isinstance(each, Hashable) or each not in named:
            raise PipelineError(f"scheduler {name} lists {each!r}, which is not in the graph")
    counts = Counter(listed)
    for each in named:
        if counts[each] != 1:
            raise PipelineError(f"scheduler {name} lists {each} {counts[each]} times, not once")
    done: dict[NodeOp, None] = {}
    for each in listed:
        for source in inputs_of(named[each]):
            if source not in done:
                raise PipelineError(
                    f"scheduler {name} puts {each} before its input {identifier(source.label)}"
                )
        done[named[each]] = None
    return list(done)


def scheduler(
    name: str, sweeps: bool = False
) -> Callable[[Callable[[nx.DiGraph], Iterable[str]]], type[ModulePass]]:
    """Turn a function from a `networkx.DiGraph` to an order of its nodes into a registered pass.

    It orders each VRR graph and, with `sweeps`, each HRR graph too. The order is checked.
    """
    if not isinstance(name, str):
        raise PipelineError('a scheduler needs a name, as in @scheduler("schedule-mine")')

    def decorate(function: Callable[[nx.DiGraph], Iterable[str]]) -> type[ModulePass]:
        def apply(self: ModulePass, ctx: Context, op: ModuleOp) -> None:
            for block in vrr_blocks(op, name) + (sweep_blocks(op) if sweeps else []):
                apply_order(block, _checked_order(name, block, function(as_digraph(block))))

        members = {"name": name, "apply": apply, "__module__": function.__module__}
        pass_type: Any = dataclass(frozen=True)(type(function.__name__, (ModulePass,), members))
        _register(pass_type)
        return pass_type

    return decorate
