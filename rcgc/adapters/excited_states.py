"""One of PySCF's problems of excited states, put to our solver."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyscf import lib, scf, symm
from pyscf.tdscf import rhf, uhf

from rcgc.adapters.cheap_response import (
    Need,
    cheap_response,
    dispensable,
    responding_solvent,
    sets_within,
)
from rcgc.adapters.memory import reserving, room_for
from rcgc.backends.cpu.blas_threads import blas_threads
from rcgc.backends.cpu.threads import slices
from rcgc.engine.response.cheap import CheapResponse
from rcgc.engine.response.excitations import Davidson, Operator, Wanted, by_symmetry
from rcgc.engine.response.leader import Leader
from rcgc.engine.response.roots import Paired, Problem, Roots, Sides, Symmetric
from rcgc.engine.response.rotations import Rotations, Spin

_SIGNS = {"TDA": (0,), "CasidaTDDFT": (1,), "TDHF": (1, -1)}
"""Each of PySCF's classes multiplies by A + sign B."""
# All roots below the threshold must be followed too.
_MOST_GAPS_BELOW = 50


def _rotations(td: Any) -> Rotations:
    mf, masks = td._scf, td.get_frozen_mask()
    by_spin = mf.mo_coeff, mf.mo_energy, mf.mo_occ, masks
    spins = zip(*by_spin, strict=True) if isinstance(mf, scf.uhf.UHF) else [by_spin]
    return Rotations([Spin.of(c[:, mask], e[mask], n[mask]) for c, e, n, mask in spins])


class ExcitedStates:
    def __init__(self, td: Any, kind: str, products: Callable[[np.ndarray], np.ndarray]) -> None:
        """`products` is PySCF's exact operator, which has any solvent in it."""
        self._td, self._kind, self._products, self._mf = td, kind, products, td._scf
        self._rotations = _rotations(td)
        self._irreps, self._allowed = None, np.ones(len(self._rotations.gaps), bool)
        if (mol := self._mf.mol).symmetry:
            is_open_shell = len(self._rotations.spins) == 2
            tables = uhf._get_x_sym_table(td) if is_open_shell else [rhf._get_x_sym_table(td)]
            self._irreps = np.concatenate([table.ravel() for table in tables])
            if (name := td.wfnsym) is not None:
                irrep = symm.irrep_name2id(mol.groupname, name) if isinstance(name, str) else name
                self._allowed = self._irreps == irrep % 10
        self._gaps = self._rotations.gaps[self._allowed]

    def _report(self, text: str) -> None:
        lib.logger.info(self._td, "rcgc: %s", text)

    def solve(self, cheap_products: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """As PySCF's solvers do, or None if they must. With 0 products, none is cheap."""
        td, gaps, threshold = self._td, self._gaps, self._td.positive_eig_threshold
        problem: Problem = Symmetric(gaps**2 if self._kind == "CasidaTDDFT" else gaps)
        if self._kind == "TDHF":
            # PySCF's solver of this problem keeps every positive root under its usual threshold.
            is_usual = threshold == rhf.TDBase.positive_eig_threshold
            problem, threshold = Paired(gaps), 0 if is_usual else max(threshold, 0) ** 2
        has_inverted_gap = self._kind != "TDA" and (gaps <= 0).any()
        below = np.count_nonzero(problem.diagonal <= td.positive_eig_threshold)
        if not len(gaps) or td.nstates < 1 or has_inverted_gap or below > _MOST_GAPS_BELOW:
            return None
        try:
            with blas_threads(1):
                roots = self._roots(problem, threshold, cheap_products)
        except np.linalg.LinAlgError as error:
            self._report(f"PySCF's solver takes over, because {error}")
            return None
        roots = roots.chosen(np.flatnonzero(roots.values > threshold)[: td.nstates])
        if not len(roots.values):
            return None
        is_converged, vectors = roots.errors < td.conv_tol, [*map(self._whole, roots.vectors)]
        if self._kind == "TDHF":
            return is_converged, np.sqrt(roots.values), _as_x_and_y(*vectors)
        return is_converged, roots.values, vectors[0]

    def _roots(self, problem: Problem, threshold: float, cheap_products: int) -> Roots:
        td, mf, cheap = self._td, self._mf, None
        if cheap_products:
            ground_state = np.reshape(mf.make_rdm1(), (-1, *(self._rotations.aos,) * 2))
            is_triplet = td.singlet is not None and not td.singlet
            solvent = getattr(td, "with_solvent", None) or responding_solvent(mf)
            need = self._rotations, ground_state, is_triplet, _SIGNS[self._kind], cheap_products
            cheap = cheap_response(mf, Need(*need, td.max_memory, solvent), self._report)
        room = mf._rcgc.settings.ranks.from_root(room_for(mf, td.max_memory)())
        self._sets = sets_within(room / 2, self._rotations)
        wanted = Wanted(td.nstates, threshold, td.conv_tol, td.max_cycle, room / 2)
        leader = Leader(mf._rcgc.settings.ranks)
        solver = Davidson(problem, leader.collective(self._exact), wanted, self._report)
        cheaply = leader.collective(dispensable(mf, self._cheap(cheap))) if cheap else None
        # So few exact builds would not repay storing their integrals.
        with reserving(np.inf if cheap else room / 2):
            roots = leader.run(partial(solver.solve, cheaply))
        if self._irreps is None or not len(roots.values):
            return roots
        return by_symmetry(problem, roots, self._irreps[self._allowed])

    def _whole(self, vectors: np.ndarray, count: int | None = None) -> np.ndarray:
        """With zeros for the other symmetries, and for further rows."""
        whole = np.zeros((count or len(vectors), len(self._allowed)))
        whole[: len(vectors), self._allowed] = vectors
        return whole

    def _exact(self, sides: Sides) -> Sides:
        count = max(map(len, sides))
        whole = [self._whole(own, count) for own in sides]
        vectors = _as_x_and_y(*whole) if self._kind == "TDHF" else whole[0]
        images = [np.vstack([self._products(vectors[own]) for own in slices(count, self._sets)])]
        if self._kind == "TDHF":
            top, minus_bottom = np.hsplit(images[0], 2)
            images = [top - minus_bottom, top + minus_bottom]
        return [image[: len(own), self._allowed] for image, own in zip(images, sides, strict=True)]

    def _cheap(self, cheap: CheapResponse) -> Operator:
        scales = np.sqrt(self._gaps) if self._kind == "CasidaTDDFT" else 1

        def operator(sides: Sides) -> Sides:
            return [
                scales * cheap.apply(self._whole(scales * own), sign)[:, self._allowed]
                for own, sign in zip(sides, _SIGNS[self._kind], strict=True)
            ]

        return operator


def _as_x_and_y(plus: np.ndarray, minus: np.ndarray) -> np.ndarray:
    return np.hstack([plus + minus, plus - minus]) / 2
