"""The family of AO values and their derivatives at points."""

from __future__ import annotations

from itertools import combinations_with_replacement
from math import perm, prod
from typing import NamedTuple

from xdsl.dialects.builtin import ModuleOp

from rcgc.dialects.eri.quartets import MAX_L
from rcgc.dialects.eri.shells import (
    ORIGIN,
    Component,
    Harmonic,
    Powers,
    Shell,
    harmonic_expansion,
    shifted,
)
from rcgc.dialects.errors import InputError
from rcgc.dialects.function import ONE, Family, Total
from rcgc.dialects.labels import Label, Term, identifier

_AXES = "xyz"


class Radial(NamedTuple):
    """One primitive's Gaussian times (-2 alpha)^k. Its derivative by x is x times the next."""

    k: int


class Monomial(NamedTuple):
    """These powers of x, y and z, times the contraction of `Radial(k)`."""

    powers: Powers
    k: int


class Value(NamedTuple):
    """The derivative `outer` of: the derivative `inner` of a polynomial, times radial part k."""

    component: Component
    inner: Powers
    outer: Powers
    k: int


def _monomial(powers: Powers, k: int) -> Label:
    return Monomial(powers, k) if any(powers) else Total(Radial(k))


def _polynomial(component: Component, derivative: Powers) -> list[tuple[float, Powers]]:
    is_harmonic = isinstance(component, Harmonic)
    return [
        (scale * factor, tuple(p - d for p, d in zip(powers, derivative, strict=True)))
        for scale, powers in (harmonic_expansion(component) if is_harmonic else [(1.0, component)])
        if (factor := prod(map(perm, powers, derivative)))
    ]


def _recurrence(label: Label) -> list[Term]:
    if isinstance(label, Radial):
        return [Term(-2, "alpha", Radial(label.k - 1)) if label.k else Term(1, "gaussian", ONE)]
    if isinstance(label, Monomial):
        axis = next(axis for axis in range(3) if label.powers[axis])
        return [Term(1, f"d{_AXES[axis]}", _monomial(shifted(label.powers, axis, -1), label.k))]
    assert isinstance(label, Value)
    component, inner, outer, k = label
    if not any(outer):
        return [Term(s, "", _monomial(powers, k)) for s, powers in _polynomial(component, inner)]
    # The product rule, for one axis.
    axis = next(axis for axis in range(3) if outer[axis])
    rest, further = shifted(outer, axis, -1), shifted(inner, axis, 1)
    return [
        Term(bool(_polynomial(component, further)), "", Value(component, further, rest, k)),
        Term(1, f"d{_AXES[axis]}", Value(component, inner, rest, k + 1)),
        Term(rest[axis], "", Value(component, inner, shifted(rest, axis, -1), k + 1)),
    ]


AO_VALUES = Family(
    "ao",
    _recurrence,
    points=list(_AXES),
    constants=[f"A{axis}" for axis in _AXES],
    terms=["alpha", "coefficient"],
    factors={
        **{f"d{axis}": f"{axis} - A{axis}" for axis in _AXES},
        "r2": "dx * dx + dy * dy + dz * dz",
        "gaussian": "coefficient * exp(-alpha * r2)",
    },
)


def ao_module(shell: Shell, order: int) -> ModuleOp:
    """Each component's value and then its derivatives up to `order`, all in PySCF's order."""
    if not (0 <= shell.l <= MAX_L and 0 <= order <= 3):
        raise InputError(f"AO values take l from 0 to {MAX_L}, and up to 3 derivatives")
    derivatives = [
        tuple(axes.count(axis) for axis in range(3))
        for count in range(order + 1)
        for axes in combinations_with_replacement(range(3), count)
    ]
    return AO_VALUES.build(Value(c, ORIGIN, d, 0) for c in shell.components for d in derivatives)


def _letters(powers: Powers) -> str:
    return "".join(axis * power for axis, power in zip(_AXES, powers, strict=True))


@identifier.register
def _(label: Monomial) -> str:
    return f"{_letters(label.powers)}_r{label.k}"


@identifier.register
def _(label: Value) -> str:
    component = label.component
    is_harmonic = isinstance(component, Harmonic)
    name = f"m{component[1]}".replace("-", "n") if is_harmonic else _letters(component)
    return f"ao_{name}_i{_letters(label.inner)}_o{_letters(label.outer)}_r{label.k}"
