"""From --basis and --ecp to each element's shells and the potential that they were made for."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto, lib
from pyscf.gto.basis import parse_nwchem

from rcgc.dialects.errors import InputError
from rcgc.formats import basis_exchange
from rcgc.formats.basis_file import BasisSets, parse_basis, read_basis_file

_NAME = re.compile(r"[a-z0-9][a-z0-9+*(),_ -]{0,99}(\.\d\w*)?(@\w+)?", re.IGNORECASE | re.ASCII)
# Families whose potential has a name of its own, by a pattern for the basis's name.
_FAMILIES = {
    r"(ccecp(?:he|reg|28|36)?).*": r"\1",
    r"bfd.*": "bfd",
    r"q(?:avg)?vszps?": "ecpqvszp",
    r"(?:ma)?def2m?(?:sv|tzv|qzv)[p()d]*": "def2-svp",
    r"(?:aug)?ccp(?:wc)?v(.)zpp": r"cc-pv\1z-pp",
}
# These need a potential even on hydrogen, which has no core to tell by.
_ALWAYS_VALENCE = re.compile(r"ccecp.*|bfd.*|.*gth.*|.*molopt.*")
# All-electron sets bind 0.85 (one Gaussian) to 1 of the 1s energy, and valence sets up to 0.76.
_CORE_FRACTION = 0.82
# Sets contracted for relativity also bind less, but have exponents beyond this times Z squared.
_RELATIVISTIC_EXPONENT = 300


def load_basis(basis: str, ecp: str | None, elements: list[str]) -> BasisSets:
    """Elements that the basis lacks are left out. `ecp` replaces the basis's own potentials."""
    is_file = os.path.isfile(basis)
    sets = read_basis_file(basis) if is_file else _named_basis(basis, elements)
    family = "" if is_file else _plain(basis)
    present = [element for element in elements if element in sets.orbitals]
    own = {e: sets.potentials[e] for e in present if e in sets.potentials}
    chosen = BasisSets({e: sets.orbitals[e] for e in present}, dict(own), notes=sets.notes)
    sources = dict.fromkeys(own, "the basis's ECP")
    if ecp is not None and ecp.lower() != "none":
        given = _given_potentials(ecp, present)
        chosen.potentials |= given.potentials
        chosen.pseudopotentials = given.pseudopotentials
        sources |= dict.fromkeys([*given.potentials, *given.pseudopotentials], f"the ECP {ecp}")
    for element in present:
        core = chosen.core_electrons(element)
        if element in own and (core != own[element][0] or (ecp or "").lower() == "none"):
            raise InputError(
                f"basis {basis} is made for an ECP of {own[element][0]} electrons on {element}, "
                f"which --ecp {ecp} does not give; leave --ecp out"
            )
        if element in sources:
            if not 0 <= core < gto.charge(element):
                raise InputError(f"the ECP for {element} replaces {core} electrons")
            chosen.notes.append(f"{element}: {sources[element]} replaces {core} core electrons")
        elif _ALWAYS_VALENCE.fullmatch(family) or (
            (ecp or "").lower() != "none" and _lacks_core(element, chosen.orbitals[element])
        ):
            raise _which_potential(basis, element)
    for element in chosen.pseudopotentials:
        chosen.potentials.pop(element, None)
    return chosen


def _which_potential(basis: str, element: str) -> InputError:
    example = "gth-pade" if "gth" in basis.lower() else "def2-svp"
    extra = "" if basis_exchange.is_installed() else f", or {basis_exchange.INSTALL_HINT}"
    return InputError(
        f"basis {basis} is a valence set for {element}: which ECP or pseudopotential is it for? "
        f"Give --ecp with a file or a name such as {example}{extra}"
    )


def _plain(name: str) -> str:
    return re.sub(r"^unc|@.*", "", re.sub(r"[-_ ]", "", name.lower()))


def _lacks_core(element: str, shells: list[Any]) -> bool:
    """Whether the s functions bind one electron far more weakly than the bare nucleus does."""
    charge = gto.charge(element)
    tables = [np.array([r for r in s[1:] if np.ndim(r)], float) for s in shells if s[0] == 0]
    if charge < 3 or not tables:
        return charge >= 3
    exponents = np.concatenate([table[:, 0] for table in tables])
    if exponents.max() > _RELATIVISTIC_EXPONENT * charge**2:
        return False
    weights = scipy.linalg.block_diag(*(t[:, 1:] / np.abs(t[:, 1:]).max(axis=0) for t in tables))
    sums, products = np.add.outer(exponents, exponents), np.outer(exponents, exponents)
    overlap = np.nan_to_num((2 * np.sqrt(products) / sums) ** 1.5)
    energy = overlap * (3 * products / sums - 2 * charge * np.sqrt(sums / np.pi))
    values, vectors = np.linalg.eigh(weights.T @ overlap @ weights)
    kept = values > 1e-9 * values.max()
    orthonormal = weights @ vectors[:, kept] / np.sqrt(values[kept])
    levels = np.linalg.eigvalsh(orthonormal.T @ energy @ orthonormal)
    return bool(levels.min(initial=0) > -_CORE_FRACTION * charge**2 / 2)


def _from_pyscf(load: Callable[[str, str], Any], name: str, element: str) -> Any:
    # PySCF would take a file of the same name for the basis, and evaluate its text.
    with warnings.catch_warnings(), lib.temporary_env(parse_nwchem, DISABLE_EVAL=True):
        warnings.simplefilter("ignore")
        try:
            return None if os.path.isfile(name) else load(name, element)
        except (RuntimeError, LookupError, ValueError, TypeError, OSError, AssertionError):
            return None


def _from_exchange(name: str, element: str) -> BasisSets:
    return parse_basis(name, (basis_exchange.named_set(name, element) or "").splitlines())


def _named_shells(name: str, element: str) -> list[Any] | None:
    shells = _from_pyscf(lambda n, e: gto.format_basis({e: n})[e], name.lower(), element)
    return shells or _from_exchange(name, element).orbitals.get(element)


def _named_basis(name: str, elements: list[str]) -> BasisSets:
    hint = (
        "" if basis_exchange.is_installed() else f"; for more names, {basis_exchange.INSTALL_HINT}"
    )
    unknown = InputError(f"basis {name[:80]!r} is neither a file nor a name that is known{hint}")
    if not _NAME.fullmatch(name):
        raise unknown
    orbitals = {element: shells for element in elements if (shells := _named_shells(name, element))}
    if not orbitals and not any(_named_shells(name, each) for each in ("H", "C", "Fe", "I", "Au")):
        raise unknown
    found = {element: _own_potential(name, element, orbitals[element]) for element in orbitals}
    return BasisSets(orbitals, {element: each for element, each in found.items() if each})


def _own_potential(basis: str, element: str, shells: list[Any]) -> list[Any] | None:
    plain = _plain(basis)
    family = next(
        (m.expand(to) for p, to in _FAMILIES.items() if (m := re.fullmatch(p, plain))), ""
    )
    if _plain(name := family or plain) in gto.basis.ALIAS:
        if potential := _from_pyscf(gto.basis.load_ecp, name, element):
            return list(potential)
        if not gto.mole.bse_predefined_ecp(name, element)[1] and not _lacks_core(element, shells):
            return None
    elif plain[0].isdigit():
        return None
    return _from_exchange(name, element).potentials.get(element)


def _given_potentials(ecp: str, elements: list[str]) -> BasisSets:
    found = BasisSets()
    if os.path.isfile(ecp):
        in_file = read_basis_file(ecp, needs_orbitals=False).potentials
        found.potentials = {e: in_file[e] for e in elements if e in in_file}
    elif _NAME.fullmatch(ecp):
        for element in elements:
            if _plain(ecp).startswith("gth"):
                if potential := _from_pyscf(gto.basis.load_pseudo, ecp.lower(), element):
                    found.pseudopotentials[element] = potential
                continue
            is_known = _plain(ecp) in gto.basis.ALIAS
            potential = is_known and _from_pyscf(gto.basis.load_ecp, ecp.lower(), element)
            if potential := potential or _from_exchange(ecp, element).potentials.get(element):
                found.potentials[element] = potential
    if not found.potentials and not found.pseudopotentials:
        hint = "" if basis_exchange.is_installed() else f"; {basis_exchange.INSTALL_HINT}"
        raise InputError(
            f"--ecp {ecp[:80]!r} is no file or name with an ECP for {', '.join(elements)}{hint}"
        )
    return found
