"""A two-electron energy as products of densities, and the request for its derivatives.

Kernels multiply a density only with itself. That is enough for any two, since
4 L R = (L + R)^2 - (L - R)^2, and it takes as many products.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rcgc.backends.protocols import JKRequest
from rcgc.engine.builds.densities import largest_magnitude
from rcgc.engine.builds.packing import BoundPairs
from rcgc.engine.builds.prepared import COULOMB_WEIGHT, PreparedMolecule

# A unique quartet stands for eight. In half of their sum, J's one product comes four times, and
# each of K's two comes twice.
_OF_COULOMB, _OF_EXCHANGE = 4.0, -2.0
# So a quartet meets 4 D D from each density of J, and as much from each of K. Screening takes the
# larger of the two parts, so each counts twice.
_IN_SCREENING = 8.0


class Product(NamedTuple):
    """Of two real matrices, which need not be symmetric."""

    weight: float
    left: np.ndarray
    right: np.ndarray


class Energy(NamedTuple):
    """Half the sum of weight (ab|cd) L[a,b] R[c,d] over `coulomb`, less half the sum of
    weight (ab|cd) L[a,c] R[b,d] over `exchange`."""

    coulomb: Sequence[Product]
    exchange: Sequence[Product]
    omega: float | None = None


def mean_field_energy(
    dm: np.ndarray, with_j: bool, exchange_scale: float, omega: float | None = None
) -> Energy:
    """From the total density, or from each spin's."""
    spins = dm.reshape(-1, *dm.shape[-2:])
    total = spins.sum(axis=0)
    exchange = [Product(exchange_scale, spin, spin) for spin in spins]
    return Energy([Product(with_j, total, total)], exchange, omega)


class Squares(NamedTuple):
    """Symmetric or antisymmetric matrices, and the sign that each one's square has in a sum."""

    roots: np.ndarray
    signs: np.ndarray


def _signed_roots(products: Sequence[Product]) -> Iterator[tuple[float, np.ndarray]]:
    for weight, left, right in products:
        if not weight:
            continue
        sign, root = math.copysign(1, weight), abs(weight) ** 0.5
        if left is right:
            yield sign, root * left
            continue
        # At one size, the difference of the two squares loses no digits.
        left_size, right_size = largest_magnitude(left), largest_magnitude(right)
        balance = (left_size / right_size) ** 0.5 if left_size and right_size else 1
        left, right = left / balance, right * balance
        yield sign, root / 2 * (left + right)
        yield -sign, root / 2 * (left - right)


def squares_of(prepared: PreparedMolecule, energy: Energy) -> tuple[Squares, Squares]:
    """For J and for K. With MPI, this is collective."""

    def squares(products: Sequence[Product], is_coulomb: bool) -> Squares:
        signed = list(_signed_roots(products))
        aos = prepared.basis.ao_count
        densities = prepared.parts([root for _, root in signed] or np.zeros((0, aos, aos)))
        signs = np.array([sign for sign, _ in signed])
        # A symmetric part times an antisymmetric one gives nothing, and J sees only the first kind.
        count = densities.symmetric_count if is_coulomb else None
        return Squares(densities.parts[:count], signs[densities.owners[:count]])

    return squares(energy.coulomb, True), squares(energy.exchange, False)


def energy_request(
    prepared: PreparedMolecule,
    squares: tuple[Squares, Squares],
    omega: float,
    pairs: BoundPairs,
    tolerance: float | None,
) -> JKRequest:
    """Its weights for screening are those of an energy, where each quartet meets two densities."""
    coulomb, exchange = squares
    request = prepared.request(coulomb.roots, exchange.roots, omega, pairs, tolerance)
    for_coulomb, for_exchange = ((_IN_SCREENING * len(each.roots)) ** 0.5 for each in squares)
    return replace(
        request,
        shell_weights=for_exchange * request.shell_weights,
        pair_weights=for_coulomb / COULOMB_WEIGHT * request.pair_weights,
        product_weights=np.append(_OF_COULOMB * coulomb.signs, _OF_EXCHANGE * exchange.signs),
    )
