"""From a molecule's shells to J, K, integrals and forces."""

from typing import Any


def __getattr__(name: str) -> Any:
    """On first use, since the engine's other modules must load without PySCF."""
    if name != "JKEngine":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from rcgc.engine.jk import JKEngine

    return JKEngine
