"""From --basis and --ecp to each atom's shells and the potential that they were made for."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyscf import gto

from rcgc.dialects.eri.quartets import MAX_L
from rcgc.dialects.errors import InputError
from rcgc.formats import basis_names as names
from rcgc.formats.basis_file import read_basis_file
from rcgc.formats.basis_readers.contents import EVERY_ATOM, BasisFile, Centre, Name, Part
from rcgc.formats.basis_valence import lacks_core
from rcgc.formats.labels import element_of


@dataclass
class BasisSets:
    """The tables are PySCF's. Their keys are the `symbols`."""

    symbols: list[str] = field(default_factory=list)
    """For each atom: `H`, `GHOST-H`, or `H1` and `H2` where atoms of one element differ."""
    orbitals: dict[str, list[Any]] = field(default_factory=dict)
    potentials: dict[str, list[Any]] = field(default_factory=dict)
    pseudopotentials: dict[str, list[Any]] = field(default_factory=dict)
    is_cartesian: bool = False
    notes: list[str] = field(default_factory=list)

    def core_electrons(self, symbol: str) -> int:
        if symbol in self.pseudopotentials:
            return int(gto.charge(symbol) - sum(self.pseudopotentials[symbol][0]))
        return int(self.potentials.get(symbol, [0])[0])


class _Kind(NamedTuple):
    """Atoms that get the same functions and the same potential."""

    element: str
    is_ghost: bool
    shells: tuple[Part, ...]
    potentials: tuple[Part, ...]
    given_potentials: tuple[Part, ...]
    """From --ecp."""


def load_basis(
    basis: str, ecp: str | None, centres: Sequence[Centre], cart: bool | None
) -> BasisSets:
    """`ecp` replaces the basis's own potentials. If `cart` is None, a basis file decides it."""
    file, given = _orbital_source(basis), _potential_source(ecp)
    kinds = [_kind_of(centre, file, given) for centre in centres]
    _check_unused(file, centres, kinds)
    symbols = _symbols(kinds)
    sets = BasisSets([symbols[kind] for kind in kinds], notes=list(file.notes))
    statements: dict[bool | None, Part] = {}
    for kind, symbol in symbols.items():
        centre = centres[kinds.index(kind)]
        found = {part: _shells_of(part, kind.element) for part in kind.shells}
        if not any(found.values()):
            raise _no_shells(basis, file, centre)
        sets.orbitals[symbol] = [shell for shells in found.values() for shell in shells]
        for part, shells in found.items():
            # The two forms differ only from d on.
            if any(shell[0] >= 2 for shell in shells):
                stated = file.is_cartesian if part.is_cartesian is None else part.is_cartesian
                statements.setdefault(stated, part)
    real = {kind: symbol for kind, symbol in symbols.items() if not kind.is_ghost}
    _give_potentials(basis, ecp, real, sets)
    sets.is_cartesian = _settle_form(statements, cart, sets.notes)
    return sets


def _orbital_source(basis: str) -> BasisFile:
    if not os.path.isfile(basis):
        file = BasisFile()
        file.orbitals.defaults[EVERY_ATOM] = Part(None, Name(basis))
        return file
    file = read_basis_file(basis)
    if not file.orbitals.parts and not file.orbitals.defaults:
        raise InputError(f"{basis} holds no orbital basis set in a format that rcgc reads")
    return file


def _potential_source(ecp: str | None) -> BasisFile:
    if ecp is not None and os.path.isfile(ecp) and ecp.lower() != "none":
        return read_basis_file(ecp)
    file = BasisFile()
    if ecp is not None and ecp.lower() != "none":
        file.potentials.defaults[EVERY_ATOM] = Part(None, Name(ecp))
    return file


def _kind_of(centre: Centre, file: BasisFile, given: BasisFile) -> _Kind:
    shells = _one_block(file.orbitals.of(centre), f"basis set for {centre.element}")
    if centre.is_ghost:
        return _Kind(centre.element, True, shells, (), ())
    own, other = (
        _one_block(each.potentials.of(centre), f"ECP for {centre.element}")
        for each in (file, given)
    )
    return _Kind(centre.element, False, shells, own, other)


def _one_block(parts: tuple[Part, ...], what: str) -> tuple[Part, ...]:
    """A file may repeat a set, as GAMESS's do for each atom, but may not offer two."""
    blocks: dict[int, list[Part]] = {}
    for part in parts:
        blocks.setdefault(part.block, []).append(part)
    first, *others = list(blocks.values()) or [[]]
    for other in others:
        if [part.content for part in other] != [part.content for part in first]:
            raise _error(other[0], f"a second {what} begins; keep one")
    named = [part for part in first if isinstance(part.content, Name)]
    wildcards = [part for part in named if part.line and part.line.words[0].endswith("*")]
    if wildcards and len(named) > 1:
        raise _error(wildcards[0], f"this names a second {what}; leave it out with 'except'")
    return tuple(first)


def _check_unused(file: BasisFile, centres: Sequence[Centre], kinds: list[_Kind]) -> None:
    """A file may hold more than one molecule needs, but an atom that it numbers must exist."""
    elements = {centre.element for centre in centres}
    used = {part for kind in set(kinds) for part in (*kind.shells, *kind.potentials)}
    for tag, parts in (*file.orbitals.parts.items(), *file.potentials.parts.items()):
        if tag.startswith("#") and int(tag[1:]) not in range(1, len(centres) + 1):
            raise _error(parts[0], f"this is for atom number {tag[1:]}, of {len(centres)} atoms")
        is_label = element_of(tag) in elements and tag.capitalize() not in elements
        if is_label and used.isdisjoint(parts):
            file.note_unused(f"tag {tag.capitalize()}")


def _error(part: Part, problem: str) -> InputError:
    return part.line.error(problem) if part.line else InputError(problem)


def _symbols(kinds: list[_Kind]) -> dict[_Kind, str]:
    """PySCF gives `H1` what `H` has, so if an element's atoms differ, all get a number."""
    distinct = sorted(dict.fromkeys(kinds), key=lambda kind: kind.element)
    plain = {kind: "GHOST-" * kind.is_ghost + kind.element for kind in distinct}
    totals, seen = Counter(plain.values()), Counter[str]()
    symbols = {}
    for kind, symbol in plain.items():
        seen[symbol] += 1
        symbols[kind] = f"{symbol}{seen[symbol]}" if totals[symbol] > 1 else symbol
    return symbols


def _shells_of(part: Part, element: str) -> list[Any]:
    if not isinstance(name := part.content, Name):
        if (highest := max(shell[0] for shell in name)) > MAX_L:
            raise _error(part, f"this shell has l = {highest}; the limit is {MAX_L} (i)")
        return name
    shells = names.named_shells(name.text, name.element or element)
    if not shells and not names.is_known_basis(name.text):
        what = "not a name" if part.line else "neither a file nor a name"
        problem = f"basis {name.text[:80]!r} is {what} that is known{names.install_hint()}"
        raise _error(part, problem)
    if not shells and part.line:
        raise part.line.error(f"basis {name.text} has no {name.element or element}")
    return [shell for shell in shells if name.momenta is None or shell[0] in name.momenta]


def _no_shells(basis: str, file: BasisFile, centre: Centre) -> InputError:
    tags = [tag.capitalize() for tag in file.orbitals.parts if element_of(tag) == centre.element]
    hint = f"; label this atom as one of its tags: {', '.join(tags[:10])}" if tags else ""
    hint = hint if file.orbitals.parts else names.install_hint()
    return InputError(f"{centre.where}: basis {basis} has no {centre.tag.capitalize()}{hint}")


def _settle_form(statements: dict[bool | None, Part], flag: bool | None, notes: list[str]) -> bool:
    """Whether the functions are Cartesian. `statements` has a part for each thing the file says."""
    if flag is not None:
        if (not flag) in statements:
            notes.append(
                f"Functions: {'--cart' if flag else '--spherical'} overrides the basis file"
            )
        return flag
    if True in statements and False in statements:
        raise _error(
            statements[True],
            "the file has both Cartesian and spherical shells; give --cart or --spherical",
        )
    if True in statements:
        notes.append("Functions: Cartesian, from the basis file")
    return True in statements


def _give_potentials(
    basis: str, ecp: str | None, symbols: dict[_Kind, str], sets: BasisSets
) -> None:
    is_vouched = ecp is not None and ecp.lower() == "none"
    for kind, symbol in symbols.items():
        for part in kind.given_potentials:
            name = part.content.text if isinstance(part.content, Name) else ""
            if pseudopotential := names.named_pseudopotential(name, kind.element):
                sets.pseudopotentials[symbol] = pseudopotential
            elif potential := _potential_of(part, kind.element):
                sets.potentials[symbol] = potential
    given = {*sets.potentials, *sets.pseudopotentials}
    if ecp is not None and not is_vouched and not given:
        _check_only_ghosts_need(ecp, symbols, sets)
    for kind, symbol in symbols.items():
        element, shells = kind.element, sets.orbitals[symbol]
        own = _own_potential(kind, shells)
        if own and symbol not in given:
            sets.potentials[symbol] = own
        core = sets.core_electrons(symbol)
        if own and (core != own[0] or is_vouched):
            raise InputError(
                f"basis {basis} is made for an ECP of {own[0]} electrons on {element}, "
                f"which --ecp {ecp} does not give; leave --ecp out"
            )
        if own or symbol in given:
            if not 0 <= core < gto.charge(element):
                raise InputError(f"the ECP for {element} replaces {core} electrons")
            source = f"the ECP {ecp}" if symbol in given else "the basis's ECP"
            sets.notes.append(f"{symbol}: {source} replaces {core} core electrons")
        elif any(map(names.is_always_valence, _set_names(kind))) or (
            not is_vouched and lacks_core(element, shells)
        ):
            example = "gth-pade" if "gth" in basis.lower() else "def2-svp"
            raise InputError(
                f"basis {basis} is a valence set for {element}: which ECP or pseudopotential is "
                f"it for? Give --ecp with a file or a name such as {example}{names.install_hint()}"
            )


def _check_only_ghosts_need(ecp: str, real: dict[_Kind, str], sets: BasisSets) -> None:
    """A counterpoise run gives the same flags to every fragment."""
    has_ghosts = len(real) < len(sets.orbitals)
    if not (has_ghosts and (os.path.isfile(ecp) or names.is_known_potential(ecp))):
        elements = ", ".join(dict.fromkeys(kind.element for kind in real))
        raise InputError(
            f"--ecp {ecp[:80]!r} is no file or name with an ECP for {elements}"
            + names.install_hint()
        )


def _set_names(kind: _Kind) -> list[str]:
    """Of the published sets that these atoms take for their own element."""
    named = [part.content for part in kind.shells if isinstance(part.content, Name)]
    return [name.text for name in named if name.element in (None, kind.element)]


def _own_potential(kind: _Kind, shells: list[Any]) -> list[Any] | None:
    """The one in the basis file, or else the one that a named set was made for."""
    published = (names.own_potential(name, kind.element, shells) for name in _set_names(kind))
    expected = next(filter(None, published), None)
    for part in kind.potentials:
        if potential := _potential_of(part, kind.element):
            if expected and expected[0] != potential[0]:
                problem = f"{kind.element}'s basis is made for an ECP of {expected[0]} electrons"
                raise _error(part, f"{problem}, not {potential[0]}")
            return potential
    return expected


def _potential_of(part: Part, element: str) -> list[Any] | None:
    """None if a named ECP leaves this element its core."""
    if not isinstance(name := part.content, Name):
        return name
    potential = names.named_potential(name.text, name.element or element)
    if not potential and part.line and not names.is_known_potential(name.text):
        raise part.line.error(f"{name.text[:80]!r} is not a known ECP{names.install_hint()}")
    return potential
