"""Whether two forms of a kernel give the same integrals."""

from __future__ import annotations

import numpy as np

from rcgc.backends.interpreter.primitives import Gaussian

RELATIVE_TOLERANCE = 1e-9
"""Of the largest element, for any shells. The HRR can amplify rounding that far."""
GENERIC_TOLERANCE = 1e-11
"""The same for `GENERIC_SHELLS`, on which it does not."""

# No two centres, exponents or axes alike, so that no wrong term can vanish or stand in for another.
GENERIC_SHELLS = (
    Gaussian((0.13, -0.27, 0.41), (1.31, 0.57), (0.7, 0.4)),
    Gaussian((0.71, 0.19, -0.33), (0.83,), (1.1,)),
    Gaussian((-0.47, 0.61, 0.97), (1.07, 0.43), (0.5, 0.8)),
    Gaussian((0.23, 1.03, 0.37), (0.67,), (0.9,)),
)
_A, _B, _C, _D = GENERIC_SHELLS
_ROUND = Gaussian((0.0, 0.0, 0.0), (1.0, 0.5), (0.7, 0.4))
COINCIDING_SHELLS = {
    "each pair is on one centre": (
        _A,
        _B._replace(centre=_A.centre),
        _C,
        _D._replace(centre=_C.centre),
    ),
    "all four shells have one centre and the same exponents": (_ROUND,) * 4,
    "both pairs are the same": (_A, _B, _A, _B),
}
"""Every molecule has these. A factor that divides may meet a zero there."""


def _scaled(length: float) -> tuple[Gaussian, ...]:
    return tuple(
        Gaussian([length * x for x in centre], [a / length**2 for a in exponents], coefficients)
        for centre, exponents, coefficients in GENERIC_SHELLS
    )


SCALED_SHELLS = {"the shells are tight": _scaled(2**-8), "the shells are diffuse": _scaled(2**4)}
"""Only the unit of length differs, so a formula whose terms have the same units loses no digit."""


def worst_difference(
    expected: np.ndarray,
    found: np.ndarray,
    floor: float = 0.0,
    tolerance: float = RELATIVE_TOLERANCE,
) -> str | None:
    """The worst element in words, unless the blocks agree. `floor` is an absolute allowance."""
    if expected.shape != found.shape:
        return f"the block has shape {found.shape}, not {expected.shape}"
    errors = np.nan_to_num(np.abs(found - expected), nan=np.inf)
    if errors.max() <= tolerance * np.abs(expected).max() + floor:
        return None
    index = tuple(int(i) for i in np.unravel_index(errors.argmax(), errors.shape))
    return f"element {index} is {found[index]:.15g}, not {expected[index]:.15g}"
