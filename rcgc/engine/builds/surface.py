"""The Coulomb interaction between the AOs' products and the Gaussian charges of a surface.

A charge is an s shell in a pair with the constant 1. So this is a build of J, or of its forces, in
which each pair of AOs meets only those pairs. It is screened, and keeps no integrals.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rcgc.backends.cpu.builder import CpuBuilder
from rcgc.backends.cpu.loader import Loader
from rcgc.backends.layouts import PairGroup
from rcgc.backends.protocols import JKRequest
from rcgc.backends.shares import Share
from rcgc.dialects.eri.classes import KernelClass
from rcgc.engine.builds.packing import BoundPairs
from rcgc.engine.builds.precision import LARGEST_DENSITY, ROUNDING, stays_in_range, with_sizes
from rcgc.engine.builds.prepared import PreparedMolecule, block_maxima
from rcgc.engine.pairs.basis import check_finite
from rcgc.engine.pairs.fitting import fitting_columns
from rcgc.engine.pairs.force_bounds import pairs_for_forces
from rcgc.engine.pairs.screening import ordered


class _Bound:
    """The charges as the first group, and then the AOs' pairs."""

    def __init__(
        self, prepared: PreparedMolecule, pairs: BoundPairs, charges: PairGroup, for_forces: bool
    ) -> None:
        backend = prepared.backend
        assert isinstance(backend, Loader)
        self.pairs, groups = pairs, [with_sizes(charges), *pairs.groups]
        self.builder = CpuBuilder(backend, groups, [(i, 0) for i in range(1, len(groups))])
        plain = [group.kind.against(charges.kind) for group in pairs.groups]
        kernels = [*map(KernelClass.for_gradient, plain)] if for_forces else plain
        singles = [kernel._replace(is_single=True) for kernel in kernels]
        # These builds are too short to repay compiling FP32 kernels, but the SCF's may serve.
        unbuilt = (
            backend.unbuilt(singles) if prepared.settings.precision == "mixed" else set(singles)
        )
        self.is_single = np.zeros((len(groups),) * 2, bool)
        self.is_single[1:, 0] = [kernel not in unbuilt for kernel in singles]
        self.is_single &= stays_in_range(groups)
        backend.prepare([*kernels, *set(singles) - unbuilt])


class SurfaceIntegrals:
    """Densities are real, as [set, AO, AO], and charges [set, charge]. All is this rank's own."""

    def __init__(self, prepared: PreparedMolecule, charges: Any, omega: float) -> None:
        """`charges` is a molecule with an s shell for each."""
        assert prepared.pairs is not None
        self._prepared, self._omega, self._aos = prepared, omega, prepared.basis.ao_count
        (group,), self._norms, _ = fitting_columns(charges, prepared.basis.origin)
        # The forces on the charges follow those on the AOs.
        group.pairs["second_ao"] = group.pairs["first_ao"] = group.pairs["first_ao"] + self._aos
        self._group = ordered(group)
        self._plain = _Bound(prepared, prepared.pairs, self._group, False)

    @cached_property
    def _for_forces(self) -> _Bound:
        (group,) = pairs_for_forces([self._group])
        return _Bound(self._prepared, self._prepared.force_pairs, group, True)

    def _order(self, bound: _Bound) -> np.ndarray:
        return np.asarray(bound.builder.groups[0].pairs["first_ao"] - self._aos)

    def _request(
        self, bound: _Bound, densities: np.ndarray, charges: np.ndarray, tolerance: float
    ) -> JKRequest:
        order, size = self._order(bound), self._aos + len(self._norms)
        symmetric = (densities + densities.swapaxes(1, 2)) / 2
        of_pairs = block_maxima(self._prepared.basis, symmetric).take(bound.pairs.blocks)
        weights = np.append(np.abs(charges).max(axis=0)[order], 2 * of_pairs)
        return JKRequest(
            densities=np.zeros((0, size, size)),
            packed_densities=np.hstack(
                [(charges * self._norms)[:, order], bound.pairs.pack(symmetric)]
            ),
            shell_weights=np.zeros((len(self._prepared.basis.shells),) * 2),
            pair_weights=weights,
            tolerance=tolerance,
            omega=self._omega,
            threads=self._prepared.settings.thread_count(),
            share=Share(),
            show_progress=False,
            single_below=bound.is_single * (weights.max() < LARGEST_DENSITY) * tolerance / ROUNDING,
        )

    def _sums(
        self, densities: np.ndarray, charges: np.ndarray, tolerance: float
    ) -> list[np.ndarray]:
        request = self._request(self._plain, densities, charges, tolerance)
        check_finite(sums := self._plain.builder.build(request).packed_coulomb)
        return np.hsplit(sums, [len(self._norms)])

    def at_charges(self, densities: np.ndarray, tolerance: float) -> np.ndarray:
        """The potential of these densities."""
        potentials = np.zeros((len(densities), len(self._norms)))
        potentials[:, self._order(self._plain)] = self._sums(densities, potentials, tolerance)[0]
        return np.asarray(2 * self._norms * potentials)

    def matrices(self, charges: np.ndarray, tolerance: float) -> np.ndarray:
        """The potential of these charges."""
        nothing = np.zeros((len(charges), self._aos, self._aos))
        half = self._plain.pairs.unpack(self._sums(nothing, charges, tolerance)[1])
        return np.asarray(half + half.swapaxes(1, 2))

    def forces(
        self, density: np.ndarray, charges: np.ndarray, tolerance: float
    ) -> list[np.ndarray]:
        """Their energy's derivatives by the AOs' centres, and by the charges' places."""
        request = self._request(self._for_forces, density[None], charges[None], tolerance)
        # A packed pair stands for both orders of its AOs.
        request = replace(request, product_weights=np.array([2.0]))
        check_finite(gradient := self._for_forces.builder.forces(request))
        return np.vsplit(gradient, [self._aos])
