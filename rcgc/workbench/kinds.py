"""The kinds of kernel that the engine makes of a class, by names such as `forces+fp32`."""

from __future__ import annotations

from typing import NamedTuple

from rcgc.dialects.eri.classes import KernelClass, Use
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.errors import InputError

_FORMS = {
    "plain": (0, Use.FORCES, 0),
    "gradient": (0, Use.GRADIENT, 0),
    "forces": (2, Use.FORCES, 0),
    "ket-forces": (1, Use.FORCES, 0),
    "matrices": (2, Use.MATRICES, 0),
    "hessian": (2, Use.HESSIAN, 0),
    "mixed-hessian": (1, Use.HESSIAN, 0),
    "three-centre": (0, Use.FORCES, 1),
    "two-centre": (0, Use.FORCES, 2),
}
"""The `centres`, `use` and `lone_sides` of each one's `KernelClass`."""


class Kind(NamedTuple):
    form: str = "plain"
    is_single: bool = False
    is_cartesian: bool = False

    @staticmethod
    def named(name: str) -> Kind:
        words = str(name).split("+")
        forms = [word for word in words if word not in ("fp32", "cartesian")] or ["plain"]
        if len(forms) > 1 or forms[0] not in _FORMS:
            raise InputError(
                f"a kind is one of {', '.join(_FORMS)}, fp32 and cartesian, "
                f"or a sum such as forces+fp32, not {name!r}"
            )
        return Kind(forms[0], "fp32" in words, "cartesian" in words)

    @staticmethod
    def of_class(made: KernelClass, spherical: bool) -> tuple[Quartet, Kind]:
        """The inverse of `class_of`."""
        fields = made.centres, made.use, made.lone_sides
        form = next(name for name, own in _FORMS.items() if own == fields)
        kind = Kind(form, made.is_single, not spherical)
        return kind.class_of(made.quartet).quartet, kind

    def class_of(self, quartet: Quartet) -> KernelClass:
        centres, use, lone_sides = _FORMS[self.form]
        a, b, c, d = quartet
        own = {"ket-forces": (c, d, a, b), "three-centre": (a, b, c, 0), "two-centre": (a, 0, c, 0)}
        momenta = Quartet(*own.get(self.form, quartet))
        return KernelClass(momenta, centres, self.is_single, use, lone_sides)

    def __str__(self) -> str:
        words = ["fp32"] * self.is_single + ["cartesian"] * self.is_cartesian
        return "+".join(words if words and self.form == "plain" else [self.form, *words])


PLAIN = Kind()

CHECKED_KINDS: dict[Kind, int | None] = {
    PLAIN: None,
    Kind.named("fp32"): None,
    Kind.named("cartesian"): None,
    Kind.named("three-centre"): None,
    Kind.named("gradient"): 6,
    Kind.named("forces"): 6,
    Kind.named("ket-forces"): 6,
    Kind.named("gradient+fp32+cartesian"): 3,
    Kind.named("forces+fp32"): 3,
    Kind.named("forces+fp32+cartesian"): 3,
    Kind.named("three-centre+fp32+cartesian"): 3,
    Kind.named("two-centre"): None,
    Kind.named("matrices"): 2,
    Kind.named("hessian"): 2,
    Kind.named("mixed-hessian"): 2,
}
"""Those that a check covers by itself, each with the largest sum of l at which it does."""
