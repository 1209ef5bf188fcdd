"""Derivative matrices and the two-electron Hessian on CPU threads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.cpu.structures import DerivativeJob, LoadedClass, address_of
from rcgc.backends.cpu.threads import run_jobs
from rcgc.backends.interface import JKRequest, PairGroup
from rcgc.dialects.eri.shells import KernelClass, Span, positions

_BY_ROW, _BY_OWNER, _BEFORE, _AFTER = range(4)
_TRIANGLE = np.triu_indices(6)


class DerivativeBuilder:
    """`atoms` has the atom of each AO."""

    def __init__(self, backend: CpuBackend, groups: Sequence[PairGroup], atoms: np.ndarray) -> None:
        self._backend, self._groups, self._builder = backend, groups, backend.bind(groups)
        self._atoms, self._atom_count = atoms.astype(np.int32), int(atoms.max()) + 1

    def _classes(
        self, centres: int, use: str, is_met: Callable[[int, int], bool] = lambda i, k: True
    ) -> dict[int, KernelClass]:
        """By their place in the driver's table."""
        return {
            place: bra.kind.against(ket.kind)._replace(centres=centres, use=use)
            for place, ((i, bra), (k, ket)) in enumerate(product(enumerate(self._groups), repeat=2))
            if is_met(i, k)
        }

    def classes_for(self, is_hessian: bool) -> set[KernelClass]:
        if not is_hessian:
            return set(self._classes(2, "m").values())
        return {*self._classes(2, "h").values(), *self._classes(1, "h", int.__ge__).values()}

    def _run(
        self,
        request: JKRequest,
        classes: dict[int, KernelClass],
        shape: tuple[int, ...],
        fields: dict[str, Any],
        scale: float = 0,
        **arrays: np.ndarray,
    ) -> np.ndarray:
        """Returns the sum of the threads' own arrays, which have this shape."""
        table = (LoadedClass * len(self._groups) ** 2)()
        for place, each in classes.items():
            table[place] = self._backend.loaded(each, "forces")
        plain = self._builder.job(self._builder.precision(False), request, table, **arrays)
        plain.exchange_scale = scale
        whole = DerivativeJob(
            plain, atom_count=self._atom_count, atoms=address_of(self._atoms), **fields
        )
        own = np.zeros((request.threads, *shape))
        # The job is the first member, so its address is that of the whole.
        run_jobs([(self._backend.driver.rcgc_derivatives, whole.job)], own, request.show_progress)
        return own.sum(axis=0)

    def matrices(self, request: JKRequest, by_atom: bool) -> tuple[np.ndarray, np.ndarray]:
        """Packed J and square K, differentiated by the bra. See `flush_derivative` for the axes."""
        owners = self._atom_count
        coulomb = np.zeros((owners if by_atom else 2, 3, *request.packed_densities.shape))
        exchange = np.zeros((owners if by_atom else 1, 3, *request.densities.shape))
        coulomb += self._run(
            request,
            self._classes(2, "m"),
            coulomb.shape if by_atom else (1,),
            {"mode": _BY_OWNER if by_atom else _BY_ROW},
            exchange=exchange,
            packed_coulomb=(of_bras := np.zeros_like(coulomb)),
        )
        return coulomb + of_bras, exchange

    def hessian(self, request: JKRequest, exchange_scale: float) -> np.ndarray:
        """As [atom, atom, axis, axis]. Translational invariance gives what no kernel does."""
        atoms = self._atom_count

        def sums(classes: dict[int, KernelClass], count: int, **fields: Any) -> np.ndarray:
            shape, fields["derivatives"] = (3, atoms, atoms, count), count
            return self._run(request, classes, shape, fields, exchange_scale)

        # The Hessian is this plus its transpose.
        half, same = np.zeros((atoms, atoms, 3, 3)), np.diag_indices(atoms)
        for mode, is_met in ((_BEFORE, int.__ge__), (_AFTER, int.__le__)):
            square = np.empty((3, atoms, atoms, 6, 6))
            square[..., *_TRIANGLE] = square[..., *_TRIANGLE[::-1]] = sums(
                self._classes(2, "h", is_met), 21, mode=mode
            )
            first, second, within = square
            half += within[..., :3, 3:]
            half[same] += (within[..., :3, :3].sum(axis=1) + within[..., 3:, 3:].sum(axis=0)) / 2
            # Moving the ket is moving the bra the other way.
            half -= first[..., :3, :3] + first[..., :3, 3:]
            if mode == _BEFORE:
                half -= second[..., 3:, :3] + second[..., 3:, 3:]
            else:
                half += second[..., :3, :3] + second[..., :3, 3:]
        shells = [(group.kind.first.l, group.kind.second.l) for group in self._groups]
        rows = np.array([len(positions(Span(c, c + d, 1).levels)) for c, d in shells], np.int64)
        mixed = sums(self._classes(1, "h", int.__ge__), 9, mode=_BEFORE, ket_rows=address_of(rows))
        half += (mixed[0] - mixed[1]).reshape(half.shape)
        return np.asarray(half + half.transpose(1, 0, 3, 2))
