"""The family of the step functions that divide space among atoms, for a Kohn-Sham grid.

An atom's cell function is the product of one such step for every other atom.
"""

from __future__ import annotations

from xdsl.dialects.builtin import ModuleOp

from rcgc.dialects.function import ONE, Family
from rcgc.dialects.labels import Term


def _clamped(name: str) -> str:
    """To the range from -1 to 1. A formula has no maximum, but the root of a square serves."""
    return f"0.5 * (sqrt(({name} + 1) * ({name} + 1)) - sqrt(({name} - 1) * ({name} - 1)))"


_RATIO = "(own - other) * over_distance"
_ADJUSTED = {"nu": "mu + adjustment * (1 - mu * mu)"}
_THREE_ITERATIONS = {
    "once": "nu * (1.5 - 0.5 * nu * nu)",
    "twice": "once * (1.5 - 0.5 * once * once)",
    "step": "0.5 - twice * (0.75 - 0.25 * twice * twice)",
}
SCHEMES = {
    "becke": {"mu": _RATIO, **_ADJUSTED, **_THREE_ITERATIONS},
    # Laqua, Kussmann and Ochsenfeld's has shorter distances, so the ratio can leave its range.
    "lko": {"ratio": _RATIO, "mu": _clamped("ratio"), **_ADJUSTED, **_THREE_ITERATIONS},
    "stratmann": {
        "mu": _RATIO,
        **_ADJUSTED,
        "scaled": "nu * 1.5625",
        "z": _clamped("scaled"),
        "z2": "z * z",
        "step": "0.5 - 0.03125 * z * (35 + z2 * (-35 + z2 * (21 - 5 * z2)))",
    },
}


def step_module(scheme: str) -> ModuleOp:
    """From a point's distances to its own atom and to the other, the share that stays its own."""
    family = Family(
        "partition",
        lambda _: [Term(1, "step", ONE)],
        points=["own", "other"],
        constants=["over_distance", "adjustment"],
        factors=SCHEMES[scheme],
    )
    return family.build(["share"])
