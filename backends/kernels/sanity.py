"""A last guard on a compiler: the code that it built must give known values of F_0."""

from __future__ import annotations

from math import erf, pi, sqrt
from pathlib import Path

import numpy as np

from rcgc.dialects.errors import BackendError

TRIED_ARGUMENTS = (0.0437, 0.761, 3.249, 11.55, 27.03, 140.0)
"""Between a table's rows, and beyond its end."""


def check_boys(found: np.ndarray, binary: Path, is_single: bool) -> None:
    """`found` is F_0 at the tried arguments, which has a closed form."""
    expected = [sqrt(pi / t) / 2 * erf(sqrt(t)) for t in TRIED_ARGUMENTS]
    if not np.allclose(found, expected, rtol=1e-5 if is_single else 1e-13, atol=0):
        raise BackendError(
            f"{binary} gives wrong Boys values, so its compiler has changed the arithmetic. "
            "Choose another compiler, and rebuild a library with `rcgc build --upgrade`"
        )
