"""A compiler for electron repulsion integrals, and a J/K engine for PySCF built on it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rcgc import pickles
from rcgc.dialects.errors import Error

if TYPE_CHECKING:
    from rcgc.adapters.accelerate import accelerate
    from rcgc.adapters.explain import explain
    from rcgc.compiler import compile_quartet
    from rcgc.engine.builds.three_centre import eri3c
    from rcgc.engine.integrals import eri
    from rcgc.engine.jk import JKEngine
    from rcgc.engine.transformation import ao2mo
    from rcgc.passes.manager.plugins import load_pass_plugin
    from rcgc.passes.manager.schedulers import scheduler
    from rcgc.workbench.assess import assess

__all__ = [
    "Error",
    "JKEngine",
    "accelerate",
    "ao2mo",
    "assess",
    "compile_quartet",
    "eri",
    "eri3c",
    "explain",
    "load_pass_plugin",
    "scheduler",
]

pickles.serve_former_names()

# Loaded on first use: the compiler must not import PySCF, nor a cached run xDSL.
_HOMES = {
    "JKEngine": "rcgc.engine.jk",
    "accelerate": "rcgc.adapters.accelerate",
    "ao2mo": "rcgc.engine.transformation",
    "assess": "rcgc.workbench.assess",
    "compile_quartet": "rcgc.compiler",
    "eri": "rcgc.engine.integrals",
    "eri3c": "rcgc.engine.builds.three_centre",
    "explain": "rcgc.adapters.explain",
    "load_pass_plugin": "rcgc.passes.manager.plugins",
    "scheduler": "rcgc.passes.manager.schedulers",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rcgc' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
