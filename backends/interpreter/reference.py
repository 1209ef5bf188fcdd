"""Integrals by McMurchie and Davidson's Hermite expansion.

It shares no recurrence and no factor with the dialect, so it also notices a mistake in those.
"""

from __future__ import annotations

from functools import cache
from itertools import product
from typing import Any

import numpy as np

from rcgc.backends.interpreter.primitives import Primitives
from rcgc.dialects.eri.layouts import TAG_MEANINGS, Layout, ShellPair, positions
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.shells import Harmonic, Powers, cartesian_components, harmonic_expansion
from rcgc.dialects.eri.terms import AXES


def reference_block(layout: Layout, primitives: Primitives) -> np.ndarray:
    """What a kernel whose consumers take `layout` must give them, as [bra, ket]."""
    numbers = primitives.numbers
    (bra, bra_orders), (ket, ket_orders) = (_expansion(layout, s, primitives) for s in Side)
    sums = np.add(np.array(bra_orders)[:, None], np.array(ket_orders))
    coulomb = _hermite_coulomb(int(sums.sum(axis=2).max()), primitives)[*np.moveaxis(sums, 2, 0)]
    signs = np.array([(-1) ** sum(orders) for orders in ket_orders]).astype(ket.dtype)
    blocks = (
        numbers.reduced(bra[..., n] @ coulomb[..., n]) @ (ket[..., n] * signs).T
        for n in range(bra.shape[-1])
    )
    return np.asarray(numbers.reduced(sum(blocks)))


def _orders(highest: int) -> list[Powers]:
    return [orders for level in range(highest + 1) for orders in cartesian_components(level)]


def _hermite_coulomb(highest: int, primitives: Primitives) -> np.ndarray:
    """The derivatives of the s-type integral by P, as [t, u, v, primitive]."""
    numbers = primitives.numbers

    @cache
    def value(n: int, orders: Powers) -> Any:
        if not any(orders):
            return numbers.reduced((-2) ** n * primitives.boys(n))
        axis = next(axis for axis in range(3) if orders[axis])
        once, twice = (tuple(o - k * (i == axis) for i, o in enumerate(orders)) for k in (1, 2))
        total = primitives.inputs[f"PQ_{AXES[axis]}"] * value(n + 1, once)
        return numbers.reduced(total + (once[axis] * value(n + 1, twice) if once[axis] else 0))

    table = numbers.unset((highest + 1,) * 3 + (len(primitives.boys(0)),))
    for orders in _orders(highest):
        table[orders] = value(0, orders)
    return table


def _expansion(
    layout: Layout, side: Side, primitives: Primitives
) -> tuple[np.ndarray, list[Powers]]:
    """Each component of a side over Hermite Gaussians, as [component, Hermite, primitive]."""
    pair, numbers = layout.side(side), primitives.numbers
    assert isinstance(pair, ShellPair)
    highest = pair.first.l + pair.second.l + pair.derivatives.order
    exponents = primitives.exponents[2 * side.position :][:2]
    half = numbers.inverse(2 * exponents.sum(axis=0))
    separation = primitives.separations[side.position]

    @cache
    def line(axis: int, powers: tuple[int, int]) -> np.ndarray:
        """The coefficients of one axis, as [order, primitive], with a zero at the end."""
        result = np.zeros((highest + 2, len(half)), half.dtype)
        if not any(powers):
            result[0] = 1
            return result
        centre = int(powers[0] == 0)
        lower = line(axis, (powers[0] - 1 + centre, powers[1] - centre))
        # P - A = -b (A - B) / p, and P - B = a (A - B) / p.
        offset = 2 * half * separation[axis] * (exponents[0] if centre else -exponents[1])
        for t in range(highest + 1):
            result[t] = half * lower[t - 1] + offset * lower[t] + (t + 1) * lower[t + 1]
        return np.asarray(numbers.reduced(result))

    def derivative(axis: int, powers: tuple[int, int], centres: list[int]) -> np.ndarray:
        if not centres:
            return line(axis, powers)
        centre, *others = centres
        raised, lowered = ((powers[0] + n * (1 - centre), powers[1] + n * centre) for n in (1, -1))
        result = 2 * exponents[centre] * derivative(axis, raised, others)
        if powers[centre]:
            return np.asarray(result - powers[centre] * derivative(axis, lowered, others))
        return np.asarray(result)

    orders = np.array(_orders(highest))

    @cache
    def cartesian(first: Powers, second: Powers, tag: int) -> np.ndarray:
        moved = TAG_MEANINGS[tag].derivatives
        x, y, z = (
            derivative(axis, powers, [d // 3 for d in moved if d % 3 == axis])[orders[:, axis]]
            for axis, powers in enumerate(zip(first, second, strict=True))
        )
        return np.asarray(x * y * z)

    rows = [
        sum(
            numbers.number(one) * numbers.number(other) * cartesian(first, second, component.tag)
            for (one, first), (other, second) in product(
                *map(_cartesian_terms, component.components)
            )
        )
        for component in positions(pair)
    ]
    return numbers.reduced(np.array(rows)), _orders(highest)


def _cartesian_terms(component: Any) -> tuple[tuple[float, Powers], ...]:
    return harmonic_expansion(component) if isinstance(component, Harmonic) else ((1, component),)
