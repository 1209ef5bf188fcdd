"""The family of VV10's kernel between two points of a grid (Vydrov and Van Voorhis, 2010).

Each point has a charge, which is its density times its weight, and g = omega r^2 + kappa. The
kernel is 1 / (g g' (g + g')). A point needs its sum over all others, and that sum's derivatives by
its own kappa and omega. One division serves both points of a pair.
"""

from __future__ import annotations

from xdsl.dialects.builtin import ModuleOp

from rcgc.dialects.function import ONE, Family
from rcgc.dialects.labels import Term

_POINT = ["x", "y", "z", "omega", "kappa", "charge"]
_FACTORS = {
    **{f"d{axis}": f"{axis} - other_{axis}" for axis in "xyz"},
    "r2": "dx * dx + dy * dy + dz * dz",
    "g": "omega * r2 + kappa",
    "other_g": "other_omega * r2 + other_kappa",
    "both": "g + other_g",
    "product": "g * other_g",
    "kernel": "1 / (product * both)",
    "over_both": "kernel * product",
    "over_product": "kernel * both",
}
# Each point's three terms carry the charge of its partner.
for own, partner in (("", "other_"), ("other_", "")):
    _FACTORS[f"{own}value"] = f"{partner}charge * kernel"
    _FACTORS[f"{own}by_kappa"] = f"{own}value * (over_product * {partner}g + over_both)"
    _FACTORS[f"{own}by_omega"] = f"{own}by_kappa * r2"


def pair_module() -> ModuleOp:
    """The point's three terms, and then the other's. The derivatives lack their minus sign."""
    constants = [f"other_{name}" for name in _POINT]
    family = Family("vv10", lambda own: [Term(1, own, ONE)], _POINT, _FACTORS, constants)
    terms = "value", "by_kappa", "by_omega"
    return family.build(f"{side}{term}" for side in ("", "other_") for term in terms)
