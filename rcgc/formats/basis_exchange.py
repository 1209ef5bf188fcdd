"""Other programs' basis formats, and names that PySCF lacks, by way of basis-set-exchange.

Everything comes back as NWChem text, so that one reader checks it all.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from importlib.util import find_spec

from pyscf.data.elements import ELEMENTS

from rcgc.dialects.errors import InputError

INSTALL_HINT = "install rcgc[basis], which adds the Basis Set Exchange"

# A format's name there, and a line that only it has.
_MARKS = {
    "json": r"\A\s*\{",
    "orca": r"^[ \t]*(?:%basis[ \t]+)?new(?:gto|ecp)\b",
    "turbomole": r"^[ \t]*\$basis[ \t]*$",
    "gamess_us": r"^[ \t]*\$data\b|\A(?:[ \t]*(?:[!#].*)?\n){0,99}[a-z]{3,14}[ \t]*\n[spl] +\d+ *$",
    "molpro": r"^[ \t]*basis[ \t]*=[ \t]*\{",
    "dalton": r"^a \d+[ \t]*$",
    "cfour": r"^[a-z]{1,2}:\S+[ \t]*$",
}


def is_installed() -> bool:
    return find_spec("basis_set_exchange") is not None


def foreign_format(text: str) -> str | None:
    flags = re.IGNORECASE | re.MULTILINE
    return next((name for name, mark in _MARKS.items() if re.search(mark, text, flags)), None)


def named_set(name: str, element: str) -> str | None:
    if not is_installed():
        return None
    import basis_set_exchange as exchange

    def plain(text: str) -> str:
        return re.sub(r"[-_ ]", "", text.lower())

    try:
        known = next(each for each in exchange.get_all_basis_names() if plain(each) == plain(name))
        return str(exchange.get_basis(known, [element], fmt="nwchem", header=False))
    except (StopIteration, KeyError):
        return None


def as_nwchem(path: str, text: str, kind: str) -> str:
    program = kind.removesuffix("_us").upper()
    if not is_installed():
        raise InputError(f"{path} is in {program} format; to read it, {INSTALL_HINT}")
    from basis_set_exchange import readers, writers

    potentials = ""
    try:
        if kind == "orca":
            kind, potentials = "gamess_us", "\n".join(_orca_potentials(text))
            text = _orca_as_gamess(text)
        elif kind == "turbomole":
            groups = re.findall(r"(?ims)^[ \t]*(\$(?:basis|ecp)\b.*?)(?=^[ \t]*\$|\Z)", text)
            text = "".join(groups) + "$end\n"
        if kind == "gamess_us":
            text = re.sub(
                r"(?im)^[ \t]*l +(\d+) *\n((?:[ \t]*\d.*\n)+)", _split_sp_shell, text + "\n"
            )
        basis = json.loads(text) if kind == "json" else readers.read_formatted_basis_str(text, kind)
        if basis.get("role", "orbital") != "orbital":
            raise ValueError(f"its role is {basis['role']}, not orbital")
        basis.setdefault("function_types", [])
        return f"{writers.write_formatted_basis_str(basis, 'nwchem')}\n{potentials}"
    except Exception as error:
        # Its readers raise whatever a malformed line happens to cause.
        raise InputError(f"cannot read {path} in {program} format: {str(error)[:200]}") from None


def _split_sp_shell(match: re.Match[str]) -> str:
    """The exchange does not read GAMESS's L shells, which are s and p with the same exponents."""
    rows = [line.split() for line in match[2].splitlines()]
    return "".join(
        f"{letter} {match[1]}\n" + "".join(f"{row[0]} {row[1]} {row[column]}\n" for row in rows)
        for letter, column in (("S", 2), ("P", 3))
    )


def _orca_blocks(keyword: str, text: str) -> list[tuple[str, str]]:
    bare = re.sub(r"#.*", "", text)
    found = re.findall(rf"(?is)\b{keyword}\s+(\w+)(.*?)\bend\b", bare)
    if len(found) != len(re.findall(rf"(?i)\b{keyword}\b", bare)):
        raise ValueError(f"a {keyword} block has no end")
    return [(ELEMENTS[int(name)] if name.isdigit() else name, body) for name, body in found]


def _orca_as_gamess(text: str) -> str:
    """ORCA's shells are GAMESS's, under other headings."""
    from basis_set_exchange import lut

    if _orca_blocks("addgto", text):
        raise ValueError("AddGTO adds to a basis that the file does not hold")
    if not (blocks := _orca_blocks("newgto", text)):
        return re.sub(r"(?is)\bnewecp\b.*?\bend\b", "", text)
    names = (lut.element_name_from_Z(lut.element_Z_from_sym(symbol)) for symbol, _ in blocks)
    shells = (f"{name}\n{body.strip()}" for name, (_, body) in zip(names, blocks, strict=True))
    return "\n".join(["$DATA", *shells, "$END"]).upper()


def _orca_potentials(text: str) -> Iterator[str]:
    """The exchange writes these, but does not read them."""
    for element, body in _orca_blocks("newecp", text):
        if not (head := re.match(r"(?is)\s*n_core\s+(\d+)\s+lmax\s+(\w)(.*)", body)):
            raise ValueError(f"the ECP of {element} needs N_core and lmax")
        yield f"ECP\n{element} nelec {head[1]}"
        for first, *rest in filter(None, map(str.split, head[3].splitlines())):
            if first.isalpha():
                yield f"{element} {'ul' if first.lower() == head[2].lower() else first}"
            else:
                exponent, coefficient, power = rest
                yield f"{power} {exponent} {coefficient}"
        yield "END"
