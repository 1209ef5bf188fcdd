"""The families of a solvent's surface: how its Gaussian charges act on each other.

Two unit charges, a distance r apart, have the energy S = erf(xi r) / r, which is a Boys function.
D is the derivative of S along the outward normal at the second charge.
"""

from __future__ import annotations

from math import pi, sqrt

from xdsl.dialects.builtin import ModuleOp

from rcgc.dialects.function import ONE, Family, Total
from rcgc.dialects.labels import Term

_AXES = "xyz"
_CHARGE = [*_AXES, "width", *(f"n{axis}" for axis in _AXES)]
"""Its place, the inverse of its exponent, and the normal there."""
_OTHER = [f"other_{name}" for name in _CHARGE]


def _along(normal: str) -> str:
    return " + ".join(f"d{axis} * {normal}{axis}" for axis in _AXES)


_PAIR = {
    **{f"d{axis}": f"{axis} - other_{axis}" for axis in _AXES},
    "xi2": "1 / (width + other_width)",
    "t": "xi2 * (dx * dx + dy * dy + dz * dz)",
    "peak": f"{2 / sqrt(pi)!r} * sqrt(xi2)",
    "slope": "2 * xi2 * peak * boys(1, t)",
    "along_own": _along("n"),
}


def _module(name: str, formulas: dict[str, str], **kinds: list[str]) -> ModuleOp:
    """The formulas whose names start with `out` are the outputs, summed over any terms."""
    family = Family(name, lambda own: [Term(1, own, ONE)], _CHARGE, _PAIR | formulas, **kinds)
    labels = [own for own in formulas if own.startswith("out")]
    return family.build(map(Total, labels) if "terms" in kinds else labels)


def row_module() -> ModuleOp:
    """One charge's row of S and of D, at all the others."""
    formulas = {"out_s": "peak * boys(0, t)", "out_d": "-slope * along_own"}
    return _module("surface", formulas, constants=_OTHER)


def slopes_module() -> ModuleOp:
    """Weighted sums of gradients by the first charge's place: of S, and of D with each normal."""
    formulas = {
        "first": "weight * slope",
        "second": "4 * weight * xi2 * xi2 * peak * boys(2, t)",
        "along_other": _along("other_n"),
        **{f"out_s{axis}": f"-first * d{axis}" for axis in _AXES},
    }
    for side, normal in (("other", "other_n"), ("own", "n")):
        for axis in _AXES:
            bent = f"second * along_{side} * d{axis}"
            formulas[f"out_{side}_{axis}"] = f"first * {normal}{axis} - {bent}"
    return _module("surface_slopes", formulas, terms=[*_OTHER, "weight"])
