"""Schedulers written as functions of a networkx graph."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.dialects.errors import FaultyPassError, PipelineError
from rcgc.dialects.target import target_of
from rcgc.passes.analyses.digraphs import as_digraph, checked_order
from rcgc.passes.analyses.graph import apply_order
from rcgc.passes.analyses.selection import FORWARD_KINDS, KINDS, SWEEP_KINDS, graphs_for
from rcgc.passes.analyses.shared_memory import USUAL_ARCH
from rcgc.passes.analyses.traffic import register_budget
from rcgc.passes.manager.phases import Phase
from rcgc.passes.manager.plugins import register_pass


def _kinds(name: str, sweeps: bool, graphs: str | Collection[str] | None) -> tuple[str, ...]:
    if graphs is None:
        return FORWARD_KINDS + SWEEP_KINDS if sweeps else FORWARD_KINDS
    kinds = KINDS if graphs == "all" else (graphs,) if isinstance(graphs, str) else tuple(graphs)
    if not kinds or not set(kinds) <= set(KINDS):
        raise PipelineError(f'scheduler {name}: graphs is "all" or some of {", ".join(KINDS)}')
    return kinds


def _option_fields(function: Callable[..., Any]) -> list[tuple[str, Any, Any]]:
    """A dataclass field for each keyword-only parameter."""
    fields = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is not each.KEYWORD_ONLY:
            continue
        if each.name in ("name", "apply", "spec"):
            raise PipelineError(f"a scheduler's option cannot be called {each.name}")
        hint, has_default = each.annotation, each.default is not each.empty
        if isinstance(hint, str):
            hint = eval(hint, function.__globals__)
        elif hint is each.empty:
            is_plain = isinstance(each.default, int | float | str)
            hint = type(each.default) if is_plain else int | float | str | None
        default = each.default if has_default else dataclasses.MISSING
        fields.append(
            (
                each.name,
                float | int if hint is float else hint,
                dataclasses.field(default=default, kw_only=True),
            )
        )
    return fields


def _hardware(block: Block) -> dict[str, Any]:
    target, arch, _ = target_of(block)
    arch = (arch or USUAL_ARCH) if target == "cuda" else ""
    return {"target": target, "arch": arch, "registers": register_budget(block)}


def scheduler(
    name: str, sweeps: bool = False, graphs: str | Collection[str] | None = None
) -> Callable[[Callable[..., Iterable[str]]], type[ModulePass]]:
    """Turn a function from a `networkx.DiGraph` to an order of its nodes into a registered pass.

    It orders each unrolled VRR and, with `sweeps`, each HRR too. `graphs` is "all", or the kinds
    of graph to order instead. Keyword-only parameters become options. The order is checked.
    """
    if not isinstance(name, str):
        raise PipelineError('a scheduler needs a name, as in @scheduler("schedule-mine")')
    kinds = _kinds(name, sweeps, graphs)

    def decorate(function: Callable[..., Iterable[str]]) -> type[ModulePass]:
        fields = _option_fields(function)

        def apply(self: ModulePass, ctx: Context, op: ModuleOp) -> None:
            options = {field[0]: getattr(self, field[0]) for field in fields}
            for kind, block, quartet in graphs_for(
                self, op, kinds, bool(set(SWEEP_KINDS) & set(kinds))
            ):
                graph = as_digraph(block)
                graph.graph.update(kind=kind, quartet=quartet, **_hardware(block))
                order = function(graph, **options)
                # A generator runs here, and may refuse its input as a function may.
                order = list(order) if isinstance(order, Iterator) else order
                try:
                    apply_order(block, checked_order(f"scheduler {name}", block, order))
                except PipelineError as error:
                    raise FaultyPassError(str(error)) from None

        members = {
            "name": name,
            "PHASE": Phase.SCHEDULE,
            "apply": apply,
            "__doc__": function.__doc__,
        }
        pass_type: Any = dataclasses.make_dataclass(
            function.__name__, fields, bases=(ModulePass,), namespace=members, frozen=True
        )
        pass_type.__module__ = function.__module__
        register_pass(pass_type)
        return pass_type

    return decorate
