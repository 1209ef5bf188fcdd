"""Reading one geometry: XYZ, with its extended, QM9, Tinker and Psi4 dialects."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyscf.data.nist import BOHR

from rcgc.dialects.errors import InputError
from rcgc.formats.files import parse_number, read_lines
from rcgc.formats.xyz_atoms import (
    Atom,
    AtomTable,
    Row,
    element_of,
    is_numbered,
    looks_like_atom,
    words_of,
)
from rcgc.formats.xyz_comments import (
    Statement,
    charge_and_multiplicity,
    comment_statements,
    keyed_statements,
)

__all__ = ["Atom", "Geometry", "GeometryFlags", "element_of", "read_geometry", "read_xyz"]

MOST_ATOMS = 5000
_MOST_COMMENT_TEXT = 200_000
_COUNT = re.compile(r"(\d{1,9})(?:\s+([^\d\s+.-].*))?", re.ASCII)
_WRAPPING = re.compile(
    r"molecule( \w+)? ?\{|\}|\$molecule|\$end|\*|symmetry \w+|no_?reorient|no_?com", re.IGNORECASE
)
_FLAGS = {
    "charge": "--charge",
    "spin": "--spin, the number of unpaired electrons",
    "unit": "--unit angstrom or --unit bohr",
}
_SUMMED_COLUMNS = {"charge": r"(initial_)?charges?", "spin": r"(initial_)?magmoms?"}


class GeometryFlags(NamedTuple):
    """What the user has settled. Each wins over the file."""

    charge: int | None = None
    spin: int | None = None
    unit: str | None = None
    x_column: int | None = None
    """Counted from 1."""
    labels: str | None = None
    ignore_cell: bool = False


class Geometry(NamedTuple):
    atoms: list[Atom]
    charge: int
    spin: int | None
    """Unpaired electrons, if anything says how many."""
    unit: str
    notes: list[str]
    """What was taken, and from where."""


@dataclass
class _Frame:
    rows: list[Row] = field(default_factory=list)
    statements: list[Statement] = field(default_factory=list)
    properties: tuple[int, str] | None = None
    """The line and value of an extended XYZ file's `Properties`."""


def read_xyz(path: str) -> list[Atom]:
    """The atoms alone, in the file's own unit."""
    return read_geometry(path, GeometryFlags()).atoms


def read_geometry(path: str, flags: GeometryFlags) -> Geometry:
    frame = _read_frame(path)
    notes: list[str] = []
    for each in frame.statements:
        if each.subject == "cell" and not flags.ignore_cell:
            raise InputError(
                f"{path}, line {each.line}: {each.text[:60]!r} makes this a periodic cell; "
                "--ignore-cell runs its atoms as a molecule"
            )
    label_column, x_column = _named_columns(path, frame)

    def settle(subject: str, default: Any) -> Any:
        own = [each for each in frame.statements if each.subject == subject]
        value, source = _settled(path, subject, own, getattr(flags, subject), default)
        if source:
            title = "Unpaired electrons" if subject == "spin" else subject.title()
            notes.append(f"{title}: {value}, from {source}")
        return value

    unit = settle("unit", "angstrom")
    table = AtomTable(path, frame.rows, 1.0 if unit == "bohr" else 1 / BOHR, notes)
    x_column = x_column if flags.x_column is None else flags.x_column - 1
    atoms = table.atoms(label_column, x_column, flags.labels)
    return Geometry(atoms, settle("charge", 0), settle("spin", None), unit, notes)


def _settled(
    path: str, subject: str, statements: list[Statement], flag: Any, default: Any
) -> tuple[Any, str]:
    """The value, and where it comes from unless it is the default."""
    stated = [each for each in statements if each.certain]
    if flag is not None:
        overruled = [each for each in stated if each.value != flag]
        beaten = f", which overrides line {overruled[0].line}" if overruled else ""
        return flag, f"--{subject}{beaten}"
    for each in stated or statements:
        if stated:
            agrees = each.value == stated[0].value
        else:
            # The fewest unpaired electrons are what a singlet or a doublet has.
            agrees = each.value in ((0, 1) if subject == "spin" else (default,))
        if each.value is None or not agrees:
            raise InputError(
                f"{path}, line {each.line}: {each.text[:60]!r} leaves the {subject} in doubt; "
                f"give {_FLAGS[subject]}"
            )
    if stated:
        return stated[0].value, f"line {stated[0].line} ({stated[0].text[:60]})"
    return default, ""


def _read_frame(path: str) -> _Frame:
    """The count and comment lines may be missing."""
    lines = [(number, text.strip()) for number, text in enumerate(read_lines(path), start=1)]
    lines = lines[next((i for i, (_, text) in enumerate(lines) if text), len(lines)) :]
    if not lines:
        raise InputError(f"{path} is empty")
    frame, (first_line, first) = _Frame(), lines[0]
    count = _COUNT.fullmatch(first)
    if count and looks_like_atom(words_of(first)):
        count = None
    declared = int(count[1]) if count else None
    if count:
        frame.statements += comment_statements(count[2] or "", first_line)
        del lines[0]
        if lines and not _is_first_atom(lines, int(count[1])):
            _read_comment(frame, *lines.pop(0))
    _read_body(path, frame, lines, declared)
    if declared is not None and declared != len(frame.rows):
        raise InputError(
            f"{path}, line {first_line}: the atom count is {declared}, but {len(frame.rows)} follow"
        )
    if not frame.rows:
        raise InputError(f"{path} has no atoms")
    return frame


def _is_first_atom(lines: list[tuple[int, str]], declared: int) -> bool:
    """The comment line is an atom only if the count needs it to be."""
    if not looks_like_atom(words := words_of(lines[0][1])):
        return False
    following = (text for _, text in lines[1 : 2 * MOST_ATOMS] if text and text[0] != "#")
    return is_numbered(words) or declared == 1 + sum(1 for _ in following)


def _read_comment(frame: _Frame, line: int, text: str) -> None:
    # Tinker gives a box as three sides and three angles.
    box = [parse_number(word) or 0 for word in text.split()[:7]]
    if len(box) == 6 and min(box) > 0 and all(30 <= angle <= 150 for angle in box[3:]):
        frame.statements.append(Statement("cell", None, line, text))
        return
    frame.statements += comment_statements(text, line)
    if properties := re.search(r"\bproperties\s?=\s?[\"']?([\w:.-]+)", text, re.IGNORECASE):
        frame.properties = line, properties[1]


def _read_body(
    path: str, frame: _Frame, lines: list[tuple[int, str]], declared: int | None
) -> None:
    free_text = 0
    for line, text in lines:
        if not text:
            continue
        words, where = words_of(text), f"{path}, line {line}"
        if re.fullmatch(r"tv|vec[123]", words[0], re.IGNORECASE):
            frame.statements.append(Statement("cell", None, line, text))
        elif text == "--":
            raise InputError(f"{where}: fragments are not read; give all atoms as one molecule")
        elif frame.rows and _COUNT.fullmatch(text) and not looks_like_atom(words):
            raise InputError(f"{where}: a second frame begins; give one geometry")
        elif (statements := _free_statements(frame, line, text, declared)) is not None:
            frame.statements += statements
            if (free_text := free_text + 20 + len(text)) > _MOST_COMMENT_TEXT:
                raise InputError(f"{where}: text other than atoms exceeds {_MOST_COMMENT_TEXT:,}")
        elif len(frame.rows) == MOST_ATOMS:
            raise InputError(f"{where}: there are more atoms than the limit of {MOST_ATOMS:,}")
        else:
            frame.rows.append(Row(line, words_of(re.split(r"\s[#!]", text)[0])))


def _free_statements(
    frame: _Frame, line: int, text: str, declared: int | None
) -> list[Statement] | None:
    """What a line says that is not meant as an atom. None for one that is."""
    words = words_of(text)
    if text[0] in "#!":
        return comment_statements(text, line)
    if _WRAPPING.fullmatch(" ".join(words)):
        return []
    if looks_like_atom(words) or (frame.properties and len(frame.rows) != declared):
        return None
    pair = charge_and_multiplicity(re.sub(r"^\* ?xyz", "", text, flags=re.IGNORECASE), line)
    if pair and len(words) <= 4 and (pair[0].certain or len(words) == 2):
        return pair
    keyed = list(keyed_statements(text, line))
    # QM9 has frequencies, SMILES and InChI after its atoms.
    is_broken_atom = element_of(words[0]) and any(map(parse_number, words[1:]))
    return keyed if keyed or (len(frame.rows) == declared and not is_broken_atom) else None


def _named_columns(path: str, frame: _Frame) -> tuple[int | None, int | None]:
    """Where `Properties` puts the element and x. Charges or moments of atoms add statements."""
    if frame.properties is None:
        return None, None
    line, text = frame.properties
    parts, columns, width = text.lower().split(":"), {}, 0
    if len(parts) % 3 == 0 and all(re.fullmatch(r"\d{1,3}", n, re.ASCII) for n in parts[2::3]):
        for name, size in zip(parts[::3], parts[2::3], strict=True):
            columns[name], width = width, width + int(size)
    label = next((columns[name] for name in ("species", "element", "z") if name in columns), None)
    position = columns.get("pos", columns.get("positions"))
    if label is None or position is None:
        raise InputError(f"{path}, line {line}: Properties must name the columns species and pos")
    for row in frame.rows:
        if len(row.words) != width:
            raise InputError(
                f"{path}, line {row.line}: Properties lists {width} columns, not {len(row.words)}"
            )
    frame.statements += _column_totals(frame.rows, columns, line)
    return label, position


def _column_totals(rows: list[Row], columns: dict[str, int], line: int) -> Iterator[Statement]:
    for subject, pattern in _SUMMED_COLUMNS.items():
        for name in filter(re.compile(pattern).fullmatch, columns):
            total = round(sum(parse_number(row.words[columns[name]]) or 0 for row in rows))
            value = abs(total) if subject == "spin" else total
            yield Statement(subject, value, line, f"{name} adding up to {total}", certain=False)
