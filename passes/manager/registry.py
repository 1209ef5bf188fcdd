"""Every pass by name. A pass is imported when it is first used."""

from collections.abc import Callable
from importlib import import_module

from xdsl.passes import ModulePass

_NAMES = (
    "allocate-slots",
    "differentiate",
    "drop-traces",
    "factorize-vrr",
    "fuse-spherical",
    "legalize-tier",
    "lower-axis-priority",
    "lower-hrr",
    "lower-precision",
    "reorder-hrr",
    "schedule-axis-major",
    "schedule-depth-first",
    "schedule-dsa",
    "schedule-search",
    "split-contract",
    "split-sweeps",
)


def _loader(name: str) -> Callable[[], type[ModulePass]]:
    """`lower-hrr` is `LowerHrrPass` in `lower_hrr.py`."""
    module, class_name = name.replace("-", "_"), name.title().replace("-", "") + "Pass"
    return lambda: getattr(import_module(f"rcgc.passes.{module}"), class_name)


PASSES = {name: _loader(name) for name in _NAMES}
