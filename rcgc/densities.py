"""Any stack of density matrices as real symmetric and antisymmetric parts, and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgc.dialects.errors import InputError

# An antisymmetric part this much smaller than the matrix is rounding noise.
_ROUNDING = 1e-14
# Products of two densities must not overflow.
_LARGEST = 1e100


class DensityParts:
    """The kernels use 8-fold symmetry, which needs parts of one symmetry each.

    The matrices themselves decide which parts there are, so a wrong `hermi` does no harm.
    """

    def __init__(self, dm: Any, ao_count: int) -> None:
        array = _checked(dm, ao_count)
        self.shape, self._is_complex = array.shape, np.iscomplexobj(array)
        stack = array.reshape(-1, ao_count, ao_count)
        if self._is_complex:
            stack = np.concatenate([stack.real, stack.imag])
        self._count = len(stack)
        found: dict[int, list[tuple[int, np.ndarray]]] = {1: [], -1: []}
        for index, matrix in enumerate(stack):
            real = np.asarray(matrix, dtype=np.float64)
            noise = _ROUNDING * np.abs(real).max()
            for sign, parts in found.items():
                part = real / 2 + real.T * (sign / 2)
                if np.abs(part).max() > noise:
                    parts.append((index, part))
        self.symmetric_count = len(found[1])
        self._owners = [index for index, _ in found[1] + found[-1]]
        self.parts = np.array([part for _, part in found[1] + found[-1]])
        self.parts = self.parts.reshape(-1, ao_count, ao_count)

    def assemble(self, sums: np.ndarray) -> np.ndarray:
        """Complete the leading parts' sums by their symmetry, in the shape of the input."""
        stack = np.zeros((self._count, *self.shape[-2:]))
        for position, (owner, half) in enumerate(zip(self._owners, sums, strict=False)):
            stack[owner] += half + half.T if position < self.symmetric_count else half - half.T
        if self._is_complex:
            real, imaginary = np.split(stack, 2)
            return (real + 1j * imaginary).reshape(self.shape)
        return stack.reshape(self.shape)


def _checked(dm: Any, ao_count: int) -> np.ndarray:
    try:
        array = np.asarray(dm)
    except (TypeError, ValueError):
        raise InputError("dm must be a matrix, or matrices of one shape") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"dm must hold numbers, not {array.dtype}")
    if array.shape[-2:] != (ao_count, ao_count):
        raise InputError(
            f"dm has shape {array.shape}, but the molecule needs (..., {ao_count}, {ao_count})"
        )
    if not np.isfinite(array).all():
        raise InputError("dm contains NaN or infinity")
    if float(np.abs(array).max(initial=0)) > _LARGEST:
        raise InputError(f"dm is too large: it has elements beyond {_LARGEST:g}")
    return array
