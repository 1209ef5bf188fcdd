"""Isotopes and masses, as geometry files give them."""

from __future__ import annotations

import re
from collections.abc import Sequence

import periodictable

_LETTERS = {"d": 2, "t": 3}
# `13C`, Gaussian's `C(Iso=13)` and Psi4's `C@13.003`. `C13` is the thirteenth atom.
_TAGGED = (
    re.compile(r"(?P<mass>\d{1,3})(?P<label>[a-z]{1,2})", re.IGNORECASE | re.ASCII),
    re.compile(r"(?P<label>\w+)\(iso=(?P<mass>\d{1,3}(?:\.\d*)?)\)", re.IGNORECASE | re.ASCII),
    re.compile(r"(?P<label>\w+)@(?P<mass>\d{1,3}(?:\.\d*)?)", re.ASCII),
)
# ORCA's, after the coordinates.
_KEYED = re.compile(r"(?:^| )(?:m|mass|iso) ?[= ] ?(\d{1,3}(?:\.\d*)?)(?: |$)", re.IGNORECASE)
_ROUNDED, _ROUNDED_HYDROGEN = 0.06, 0.005


def without_isotope(word: str) -> tuple[str, str | None]:
    """An atom's label, and the mass or mass number that is written in it."""
    for pattern in _TAGGED:
        if tagged := pattern.fullmatch(word):
            return tagged["label"], tagged["mass"]
    letters = re.match(r"[a-z]*", word.lower())
    number = _LETTERS.get(letters[0]) if letters else None
    return word, None if number is None else str(number)


def keyed_mass(words: Sequence[str]) -> str | None:
    keyed = _KEYED.search(" ".join(words))
    return keyed[1] if keyed else None


def mass_of(symbol: str, written: str) -> float | None:
    """In daltons. A whole number names an isotope; None if the element has no such one."""
    if not written.isdigit():
        return float(written) or None
    element = periodictable.elements.symbol(symbol)
    return float(element[int(written)].mass) if int(written) in element.isotopes else None


def are_masses(symbols: Sequence[str], values: Sequence[float]) -> bool:
    """Hydrogen alone must be close, since 1 and 2 may be anything."""
    margin = _ROUNDED_HYDROGEN if set(symbols) == {"H"} else _ROUNDED

    def is_mass(symbol: str, value: float) -> bool:
        element = periodictable.elements.symbol(symbol)
        known = [element.mass, *(element[number].mass for number in element.isotopes)]
        is_mass_number = margin == _ROUNDED and value in element.isotopes
        return is_mass_number or min(abs(value - mass) for mass in known) < margin

    return all(is_mass(*each) for each in set(zip(symbols, values, strict=True)))
