"""`rcgc cache --fill`: compiling ahead of time all that jobs in one basis will need."""

from __future__ import annotations

import argparse
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import radii

from rcgc.adapters.scf.fitting_basis import fitting_molecule
from rcgc.backends.cpu import families
from rcgc.backends.cpu.grid import GridDriver
from rcgc.backends.cpu.three_centre import classes_for
from rcgc.dialects.eri.classes import KernelClass, with_forces
from rcgc.dialects.errors import InputError
from rcgc.engine.builds.derivatives import HIGHEST_L
from rcgc.engine.builds.three_centre import metric_classes
from rcgc.engine.options import Settings
from rcgc.engine.pairs.basis import check_shells, read_basis
from rcgc.engine.pairs.fitting import fitting_columns
from rcgc.engine.pairs.screening import PRUNING_MARGIN, classes_of
from rcgc.engine.pairs.shell_pairs import build_pairs
from rcgc.formats.basis_readers.contents import Centre
from rcgc.formats.basis_sets import load_basis
from rcgc.formats.labels import element_of, tag_of

# Which shell of a pair comes first depends on the distance. These are in bond lengths.
_DISTANCES = (0.8, 1.0, 1.5, 2.2, 3.5)
_APART = 200.0


def _sample(arguments: argparse.Namespace) -> Any:
    """Every two elements at several distances, each such pair far from the others."""
    centres = []
    for number, word in enumerate(map(str.strip, arguments.elements.split(",")), start=1):
        if (element := element_of(word)) is None:
            raise InputError(f"--elements: {word[:20]!r} is not an element")
        centres.append(Centre(element, tag_of(word) or "", False, number, "--elements"))
    sets = load_basis(arguments.fill, arguments.ecp, centres, arguments.cart)
    atoms: list[tuple[str, Any]] = []
    for pair in combinations_with_replacement(sets.orbitals, 2):
        places = np.minimum([*map(gto.charge, pair)], len(radii.COVALENT) - 1)
        for distance in radii.COVALENT[places].sum() * np.array(_DISTANCES):
            x = _APART * len(atoms)
            atoms += [(pair[0], (x, 0, 0)), (pair[1], (x, 0, distance))]
    options = {"ecp": sets.potentials, "cart": sets.is_cartesian, "spin": None, "verbose": 0}
    return gto.M(atom=atoms, unit="bohr", basis=sets.orbitals, parse_arg=False, **options)


def fill(arguments: argparse.Namespace) -> int:
    """Returns the number of classes."""
    check_shells(mol := _sample(arguments))
    settings = Settings(arguments.backend, pipeline=arguments.pipeline)
    backend = settings.backend_for(mol)
    basis = read_basis(mol)
    groups = build_pairs(basis, 1e-13 * PRUNING_MARGIN, outline=True)
    plain = classes_of(groups)
    classes = with_forces(plain, backend.name) if arguments.gradients else set(plain)
    classes |= {each._replace(is_single=True) for each in classes}
    if arguments.hessians:
        within = [each for each in plain if max(each.quartet) <= HIGHEST_L]
        classes |= {k for each in within for k in (*each.for_matrices(), *each.for_hessian())}
    backend.prepare(classes)
    if backend.name == "cpu":
        cpu, columns = (
            settings.cpu_backend(mol),
            fitting_columns(fitting_molecule(mol), basis.origin),
        )
        cpu.stored_digests(each for each in classes if not each.is_derivative)
        fitted: set[KernelClass] = {k for g in groups for k in classes_for(g.kind, columns)}
        cpu.prepare(fitted := fitted | set(metric_classes(columns)))
        classes |= fitted
    grid = GridDriver((each.shell for each in basis.shells), True)
    for order in range(4 if arguments.hessians else 3 if arguments.gradients else 2):
        grid.functions(order)
    families.libraries("partition-becke", *families.SURFACE, *families.VV10)
    return len(classes)
