"""A fitting basis as the kernels need it: each shell in a pair with the constant 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgc.backends.cpu.three_centre import Columns
from rcgc.backends.layouts import (
    BOUND,
    CENTRE,
    EXPONENTS,
    INVERSE,
    PAIR,
    SCALE,
    WEIGHTS,
    PairGroup,
    PairKind,
)
from rcgc.dialects.eri.shells import Shell
from rcgc.engine.pairs.basis import BasisShell, read_basis
from rcgc.engine.pairs.primitives import PREFACTOR
from rcgc.engine.pairs.shell_pairs import link


def fitting_columns(auxmol: Any, origin: np.ndarray) -> Columns:
    """A function's column is its place in `auxmol`. `origin` is that of the orbitals' pairs."""
    basis, groups, functions = read_basis(auxmol, False, origin), [], []
    for shell in sorted({each.shell for each in basis.shells}):
        members = [each for each in basis.shells if each.shell == shell]
        groups.append(_lone_group(shell, members))
        first_aos = groups[-1].pairs["first_ao"].astype(np.int64)
        functions.append(np.add.outer(first_aos, np.arange(len(shell.components))).ravel())
    places = np.concatenate(functions)
    return Columns(groups, basis.norms[places], places)


def _lone_group(shell: Shell, members: list[BasisShell]) -> PairGroup:
    counts = [len(each.exponents) for each in members]
    owners = np.repeat(np.arange(len(members)), counts)
    exponents = np.concatenate([each.exponents for each in members])
    coefficients = np.concatenate([each.coefficients[:, 0] for each in members])
    table = np.zeros((len(owners), WEIGHTS.start))
    table[:, INVERSE], table[:, EXPONENTS.start] = 1 / exponents, 2 * exponents
    table[:, CENTRE] = np.array([each.centre for each in members])[owners]
    table[:, SCALE] = coefficients * PREFACTOR / exponents**1.5
    # As `Products.estimates` has it, for a second exponent of zero.
    polynomial = ((1 + shell.l) / exponents) ** (shell.l / 2)
    table[:, BOUND] = 4 * polynomial * np.abs(table[:, SCALE]) * exponents**0.25
    pairs = np.zeros(len(members), PAIR)
    pairs["primitive_count"], pairs["bound"] = counts, np.bincount(owners, table[:, BOUND])
    pairs["first_ao"] = [each.first_ao for each in members]
    strongest_first = np.lexsort((-table[:, BOUND], owners))
    return link(PairKind(shell, Shell(0, shell.spherical), 1, 1), pairs, table[strongest_first])
