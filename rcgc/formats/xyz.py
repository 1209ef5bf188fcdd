"""Reading XYZ files."""

from __future__ import annotations

import re
from typing import NamedTuple

from pyscf.data.elements import ELEMENTS

from rcgc.dialects.errors import InputError
from rcgc.formats.files import parse_number, read_lines

_SYMBOLS = {symbol.lower(): symbol for symbol in ELEMENTS[1:]} | {"d": "H", "t": "H"}
_LABEL = re.compile(r"([a-z]{1,2})(?:[-_(]?\d+[a-z'\")]*)?", re.IGNORECASE | re.ASCII)


class Atom(NamedTuple):
    symbol: str
    position: tuple[float, ...]
    line: int


def element_of(word: str) -> str | None:
    """From a symbol in any case, an atomic number, or a label such as C12."""
    if word.isascii() and word.isdigit():
        return ELEMENTS[int(word)] if len(word) <= 3 and 0 < int(word) < len(ELEMENTS) else None
    label = _LABEL.fullmatch(word)
    return _SYMBOLS.get(label[1].lower()) if label else None


def _atom(text: str, line: int) -> Atom | str:
    """The atom on a line, or what is wrong with it."""
    # Commas are no separators: they would split a decimal comma into two coordinates.
    words = [word.rstrip(",") for word in text.split()]
    if len(words) < 4:
        return f"expected an element and three coordinates, not {text.strip()[:60]!r}"
    if (symbol := element_of(words[0])) is None:
        return f"{words[0][:20]!r} is not an element"
    position = []
    for word in words[1:4]:
        if (value := parse_number(word)) is None:
            return f"the coordinate {word[:40]!r} is not a finite number"
        position.append(value)
    return Atom(symbol, tuple(position), line)


def _count(text: str) -> int | None:
    match = re.fullmatch(r"\s*(\d{1,9})(\s+[^\d\s+.-].*)?\s*", text, re.ASCII)
    return int(match[1]) if match else None


def read_xyz(path: str) -> list[Atom]:
    """One molecule. The count and comment lines may be missing."""
    lines = list(enumerate(read_lines(path), start=1))
    while lines and not lines[0][1].strip():
        del lines[0]
    if not lines:
        raise InputError(f"{path} is empty")
    declared = _count(lines[0][1])
    body = [(n, text) for n, text in lines[0 if declared is None else 2 :] if _has_content(text)]
    # The comment line is an atom only if the count needs it to be.
    if declared == len(body) + 1 and len(lines) > 1 and isinstance(_atom(lines[1][1], 0), Atom):
        body.insert(0, lines[1])
    atoms: list[Atom] = []
    for number, text in body:
        atom = _atom(text, number)
        if isinstance(atom, Atom):
            atoms.append(atom)
        elif atoms and _count(text) is not None:
            raise InputError(f"{path}, line {number}: a second frame begins; give one geometry")
        else:
            raise InputError(f"{path}, line {number}: {atom}")
    if declared is not None and declared != len(atoms):
        raise InputError(
            f"{path}, line {lines[0][0]}: the atom count is {declared}, but {len(atoms)} follow"
        )
    if not atoms:
        raise InputError(f"{path} has no atoms")
    return atoms


def _has_content(text: str) -> bool:
    return bool(text.strip()) and not text.lstrip().startswith("#")
