"""Reading NWChem and Gaussian basis files into PySCF's lists.

PySCF's own parsers evaluate any text that is not a number, so they never see a user's file.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rcgc.dialects.eri.shells import SHELL_LETTERS
from rcgc.dialects.errors import InputError
from rcgc.formats.files import parse_number, read_lines
from rcgc.formats.xyz import element_of

_HIGHEST_POWER = 6


@dataclass
class BasisSets:
    orbitals: dict[str, list[Any]] = field(default_factory=dict)
    potentials: dict[str, list[Any]] = field(default_factory=dict)


class _Section(NamedTuple):
    """A line with words on it, and the lines of numbers below it."""

    where: str
    words: list[str]
    rows: list[list[float]]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.where}: {problem}")

    def unexpected(self) -> InputError:
        return self.error(f"cannot read {' '.join(self.words)[:60]!r}")


def read_basis_file(path: str) -> BasisSets:
    sections: list[_Section] = []
    for number, line in enumerate(read_lines(path), start=1):
        words = re.split(r"[#!]", line)[0].lower().split()
        values = [value for word in words if (value := parse_number(word)) is not None]
        if words and len(values) == len(words) and sections:
            sections[-1].rows.append(values)
        elif words:
            sections.append(_Section(f"{path}, line {number}", words, []))
    is_gaussian = any(s.words == ["****"] or s.words[1:] == ["0"] for s in sections)
    sets = _read_gaussian(sections) if is_gaussian else _read_nwchem(sections)
    if not sets.orbitals:
        raise InputError(f"{path} holds no basis set in NWChem or Gaussian format")
    return sets


def _shells(section: _Section, letters: str, scale: float = 1.0) -> list[Any]:
    rows = [[row[0] * scale**2, *row[1:]] for row in section.rows]
    if not rows or len(rows[0]) < 2 or any(len(row) != len(rows[0]) for row in rows):
        raise section.error("a shell needs rows of equal length: an exponent, then coefficients")
    if any(row[0] <= 0 for row in rows):
        raise section.error("an exponent is not positive")
    if not all(any(column) for column in zip(*rows, strict=True)):
        raise section.error("a contraction has no coefficient but zero")
    if letters == "sp" and len(rows[0]) == 3:
        return [[l, *([row[0], row[1 + l]] for row in rows)] for l in (0, 1)]
    if len(letters) != 1 or letters not in SHELL_LETTERS:
        raise section.error(f"{letters[:20]!r} is not a kind of shell with these columns")
    return [[SHELL_LETTERS.index(letters), *rows]]


def _channel(section: _Section, l: int, rows: list[list[float]]) -> list[Any]:
    by_power: list[list[list[float]]] = [[] for _ in range(_HIGHEST_POWER + 1)]
    for row in rows:
        if len(row) not in (3, 4) or row[0] not in range(_HIGHEST_POWER + 1):
            raise section.error("an ECP row is a power of r, an exponent and a coefficient")
        by_power[int(row[0])].append(row[1:])
    return [l, by_power]


def _read_nwchem(sections: list[_Section]) -> BasisSets:
    sets, in_potentials = BasisSets(), False
    for section in sections:
        first, *rest = section.words
        if first in ("basis", "ecp", "end") and not section.rows:
            in_potentials = first == "ecp"
        elif (element := element_of(first)) is None or not rest:
            raise section.unexpected()
        elif not in_potentials and len(rest) == 1:
            sets.orbitals.setdefault(element, []).extend(_shells(section, rest[0]))
        elif in_potentials and re.fullmatch(r"nelec [0-9]{1,3}", " ".join(rest)):
            sets.potentials[element] = [int(rest[1]), []]
        elif element in sets.potentials and rest[0] in ("ul", *SHELL_LETTERS):
            l = -1 if rest[0] == "ul" else SHELL_LETTERS.index(rest[0])
            sets.potentials[element][1].append(_channel(section, l, section.rows))
        else:
            raise section.unexpected()
    return sets


def _read_gaussian(sections: list[_Section]) -> BasisSets:
    sets, element, channels_left = BasisSets(), None, 0
    for section in sections:
        first, *rest = section.words
        numbers = [value for word in rest if (value := parse_number(word)) is not None]
        if channels_left and element:
            channels, rows = sets.potentials[element][1], section.rows
            if rows[:1] != [[len(rows) - 1]]:
                raise section.error("an ECP channel has another number of rows than it declares")
            channels.append(_channel(section, len(channels) - 1, rows[1:]))
            channels_left -= 1
        elif first in ("****", "spherical", "cartesian") and not section.rows:
            element = None
        elif rest == ["0"] and element_of(first.lstrip("-")) and not section.rows:
            element = element_of(first.lstrip("-"))
        elif element is None or len(numbers) != len(rest) or len(rest) not in (2, 3):
            raise section.unexpected()
        elif not section.rows and "ecp" in first:
            sets.potentials[element], channels_left = [int(numbers[1]), []], int(numbers[0]) + 1
        elif len(section.rows) != numbers[0]:
            raise section.error(f"{len(section.rows)} primitives follow, not {numbers[0]:g}")
        else:
            sets.orbitals.setdefault(element, []).extend(_shells(section, first, numbers[1] or 1))
    if channels_left:
        raise sections[-1].error("the file ends inside an ECP")
    return sets
