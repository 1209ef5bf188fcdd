"""Keeps the import paths of earlier releases working, for plug-ins and pickles."""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each former module, and those that now hold its names. All are below `rcgc`.
_HOMES = {
    "adapters.basis_sets": "formats.basis_sets",
    "adapters.frequencies": "commands.frequencies",
    "adapters.grid_forces": "adapters.gradients",
    "adapters.methods": "commands.methods",
    "adapters.molecule": "formats.molecule",
    "backends.cache": "backends.kernels.cache",
    "backends.codegen.factored": "backends.codegen.stages",
    "backends.codegen.statements": "backends.codegen.printer backends.codegen.stages",
    "backends.cpu.compiled_function": "backends.compiled_function",
    "backends.dot": "backends.codegen.dot",
    "backends.interface": "backends.protocols backends.layouts backends.shares",
    "backends.library": "backends.kernels.library",
    "backends.library_builder": "backends.kernels.library_builder",
    "backends.store": "backends.kernels.store",
    "backends.tools": "backends.kernels.tools",
    "basis": "engine.pairs.basis",
    "commands.basis_file": "formats.basis_file",
    "commands.charts": "workbench.charts",
    "commands.checkpoint": "formats.checkpoint",
    "commands.dry_run": "engine.dry_run",
    "commands.molecule": "formats.molecule",
    "commands.xyz": "formats.xyz",
    "densities": "engine.builds.densities",
    "dialects.attributes": "dialects.eri.attributes",
    "dialects.kernel": "dialects.eri.kernel",
    "dialects.node_ops": "dialects.eri.node_ops dialects.nodes dialects.eri.terms",
    "dialects.shells": "dialects.eri.shells",
    "dialects.stage_ops": "dialects.eri.stage_ops dialects.eri.consumers dialects.nodes",
    "dialects.terms": "dialects.eri.terms dialects.labels",
    "engine.basis": "engine.pairs.basis",
    "engine.densities": "engine.builds.densities",
    "engine.derivatives": "engine.builds.derivatives",
    "engine.force_bounds": "engine.pairs.force_bounds",
    "engine.one_centre": "engine.pairs.one_centre",
    "engine.packed": "engine.builds.packed",
    "engine.packing": "engine.builds.packing",
    "engine.precision": "engine.builds.precision",
    "engine.prepared": (
        "engine.builds.prepared engine.cache engine.builds.coulomb_exchange engine.builds.forces"
    ),
    "engine.primitives": "engine.pairs.primitives",
    "engine.screening": "engine.pairs.screening",
    "engine.short_range": "engine.pairs.short_range",
    "engine.storage": "engine.builds.storage",
    "engine.workload": "engine.pairs.workload",
    "estimate": "engine.estimate",
    "files": "formats.files",
    "gradients": "adapters.gradients",
    "integrals": "engine.integrals",
    "mean_field": "adapters.mean_field",
    "measure": "workbench.measure",
    "options": "engine.options",
    "pairs": "engine.pairs.shell_pairs",
    "passes.analysis": "passes.analyses.counts passes.analyses.liveness dialects.eri.tiles",
    "passes.axis_rules": "passes.analyses.axis_rules",
    "passes.bounds": "passes.analyses.bounds",
    "passes.graph": "passes.analyses.graph passes.analyses.selection",
    "passes.pipelines": "passes.manager.pipelines",
    "passes.plugins": "passes.manager.plugins passes.manager.schedulers",
    "passes.registers": "passes.analyses.registers",
    "passes.registry": "passes.manager.registry",
    "passes.stage_order": "passes.analyses.stage_order",
    "passes.subgraphs": "passes.analyses.subgraphs",
    "passes.sweep_plan": "passes.analyses.sweep_plan",
    "prepared": (
        "engine.builds.prepared engine.cache engine.builds.coulomb_exchange engine.builds.forces"
    ),
    "ranks": "engine.ranks",
    "screening": "engine.pairs.screening",
    "workbench.pass_runner": "commands.pass_runner",
}


class _FormerModules:
    """An import hook. It comes last, so it is asked only about modules that have no file."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        known = package == "rcgc" and rest in _HOMES
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = _HOMES[module.__name__.removeprefix("rcgc.")].split()
        homes = [import_module(f"rcgc.{name}") for name in names]
        if len(homes) == 1:
            sys.modules[module.__name__] = homes[0]
            return
        for home in reversed(homes):
            vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})


def install() -> None:
    sys.meta_path.append(_FormerModules())


def names_from(home: str, *names: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module that once defined these names itself."""

    def look_up(name: str) -> Any:
        if name not in names:
            raise AttributeError(name)
        return getattr(import_module(f"rcgc.{home}"), name)

    return look_up
