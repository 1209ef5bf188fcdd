"""The format of pickles, and the migration of those that earlier releases wrote.

A pickle of ours names only `restored`, and gives it a record with a version and a kind. So every
other module is free to move. Earlier pickles name classes and functions by the paths that they had.
"""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from rcgc.dialects.errors import InputError

VERSION = 1
# What makes each kind of object from the other fields of its record.
_MAKERS = {
    "mean field": "rcgc.adapters.accelerate:empty_mean_field",
    "integrator": "rcgc.adapters.numint:RcgcNumInt",
    "grids": "rcgc.adapters.integrator:GridCache",
    "pairs": "rcgc.engine.cache:PairCache.from_record",
    "engine": "rcgc.engine.jk:JKEngine._from_record",
    "nothing": "types:NoneType",
}


def reduction(kind: str, state: Any = None, /, **fields: Any) -> tuple[Any, ...]:
    """For `__reduce__`. `state` is for attributes that may lead back to the object."""
    return restored, ({"version": VERSION, "kind": kind, "fields": fields},), state


def restored(record: dict[str, Any]) -> Any:
    if record["version"] != VERSION:
        raise InputError(f"this pickle has format {record['version']!r}, and needs a newer rcgc")
    return resolve_name(_MAKERS[record["kind"]])(**record["fields"])


# Pickles from before the records

_MIXIN = "rcgc.adapters.accelerate:_Rcgc"
_PAIRS = {"PairCache": "rcgc.engine.cache:PairCache"}
_INSTANCE = "rcgc.pickles:_instance_of"
_MEAN_FIELD = {"_Rcgc": _MIXIN, "_new_instance": _INSTANCE, "accelerate": "rcgc:accelerate"}
_FORMER_NAMES = {
    "rcgc.mean_field": _MEAN_FIELD,
    "rcgc.options": {"Settings": "rcgc.engine.options:Settings"},
    "rcgc.prepared": _PAIRS,
    "rcgc.integrals": {"eri": "rcgc:eri"},
    "rcgc.engine": {"JKEngine": "rcgc:JKEngine"},
    "rcgc.engine.prepared": _PAIRS,
    "rcgc.adapters.mean_field": _MEAN_FIELD,
    "rcgc.adapters.mixins": {"new_instance": _INSTANCE},
    "rcgc.adapters.incore": {"Incore": _MAKERS["nothing"]},
    # Gradients had a mixin. `_instance_of` leaves it out.
    "rcgc.adapters.gradients": {"_RcgcGradients": "builtins:object"},
}


def fill_former_pairs(pairs: Any, state: dict[str, Any]) -> None:
    """They gave the builds that repay an FP32 kernel as a share of 400, or not at all."""
    pairs.__init__(state["settings"], 400 * state.get("_eagerness", 0.005))


def fill_former_grids(grids: Any, state: dict[str, Any]) -> None:
    grids.__init__(state["_pairs"])


def fill_former_engine(engine: Any, state: dict[str, Any]) -> None:
    vars(engine).update({"_max_memory": 0} | state)


def _instance_of(recipe: Any) -> Any:
    return resolve_name(_MAKERS["mean field"])(_without_gradient_mixin(recipe))


def _without_gradient_mixin(recipe: Any) -> Any:
    if isinstance(recipe, type):
        return recipe
    bases = [_without_gradient_mixin(base) for base in recipe[1] if base is not object]
    return bases[0] if len(bases) < len(recipe[1]) else (recipe[0], bases)


class _FormerModules:
    """An import hook. It comes last, so it is asked only about modules that have no file."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _FORMER_NAMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = _FORMER_NAMES[module.__name__]

        def look_up(name: str) -> Any:
            if name not in names:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return resolve_name(names[name])

        vars(module)["__getattr__"] = look_up


def serve_former_names() -> None:
    sys.meta_path.append(hook := _FormerModules())
    # This one still exists, as a package.
    hook.exec_module(import_module("rcgc.engine"))
