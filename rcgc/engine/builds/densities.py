"""Any stack of density matrices as real symmetric and antisymmetric parts, and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgc.dialects.errors import InputError

# An antisymmetric part this much smaller than the matrix is rounding noise.
_ROUNDING = 1e-14
_HARMLESS_ASYMMETRY = 1e-12
# Products of two densities must not overflow.
_LARGEST = 1e100


def largest_magnitude(array: np.ndarray) -> float:
    """NaN if there is one."""
    return float(np.maximum(array.max(initial=0), -float(array.min(initial=0))))


def _transposed(matrix: np.ndarray) -> np.ndarray:
    """In strips, which is several times kinder to the cache than one copy."""
    result = np.empty(matrix.shape)
    for start in range(0, len(matrix), 64):
        result[:, start : start + 64] = matrix[start : start + 64].T
    return result


class DensityParts:
    """The kernels use 8-fold symmetry, which needs parts of one symmetry each.

    The matrices themselves decide which parts there are, so a wrong `hermi` does no harm.
    """

    def __init__(self, dm: Any, ao_count: int) -> None:
        array = checked_densities(dm, ao_count)
        self.shape, self._is_complex = array.shape, np.iscomplexobj(array)
        stack = array.reshape(-1, ao_count, ao_count)
        if self._is_complex:
            stack = np.concatenate([stack.real, stack.imag])
        self._count = len(stack)
        found: dict[int, list[tuple[int, np.ndarray]]] = {1: [], -1: []}
        for index, matrix in enumerate(stack):
            real = np.asarray(matrix, dtype=np.float64)
            transposed = _transposed(real)
            noise = 2 * _ROUNDING * largest_magnitude(real)
            for sign, doubled in ((1, real + transposed), (-1, real - transposed)):
                if largest_magnitude(doubled) > noise:
                    doubled /= 2
                    found[sign].append((index, doubled))
        self.symmetric_count = len(found[1])
        self.owners = [index for index, _ in found[1] + found[-1]]
        """For each part, the place of its matrix in the stack."""
        self.parts = np.array([part for _, part in found[1] + found[-1]])
        self.parts = self.parts.reshape(-1, ao_count, ao_count)

    def assemble(self, sums: np.ndarray) -> np.ndarray:
        """Complete the leading parts' sums by their symmetry, in the shape of the input."""
        stack = np.zeros((self._count, *self.shape[-2:]))
        for position, (owner, half) in enumerate(zip(self.owners, sums, strict=False)):
            combine = np.add if position < self.symmetric_count else np.subtract
            stack[owner] += half
            combine(stack[owner], _transposed(half), out=stack[owner])
        if self._is_complex:
            real, imaginary = np.split(stack, 2)
            return (real + 1j * imaginary).reshape(self.shape)
        return stack.reshape(self.shape)


def has_symmetry(matrices: np.ndarray, hermi: int) -> bool:
    """Whether they are Hermitian for 1, or anti-Hermitian for 2, to within rounding."""
    mirrored = (1 if hermi == 1 else -1) * matrices.conj().swapaxes(-1, -2)
    return bool(np.abs(matrices - mirrored).max(initial=0) <= _HARMLESS_ASYMMETRY)


def checked_densities(dm: Any, ao_count: int) -> np.ndarray:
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
    halves = (array.real, array.imag) if np.iscomplexobj(array) else (array,)
    largest = sum(map(largest_magnitude, halves))
    if not np.isfinite(largest):
        raise InputError("dm contains NaN or infinity")
    if largest > _LARGEST:
        raise InputError(f"dm is too large: it has elements beyond {_LARGEST:g}")
    return array
