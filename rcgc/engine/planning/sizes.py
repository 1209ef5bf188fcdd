"""The cost of a molecule's integrals from its table of shells alone, which takes microseconds."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from pyscf.gto import ANG_OF, BAS_SLOTS, NCTR_OF, NPRIM_OF

from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.quartets import MAX_L, canonical_quartets
from rcgc.engine.planning.rates import Rates


class Sizes(NamedTuple):
    weight: float
    """Primitives, each weighted by its angular momentum."""
    aos: float
    kinds: int
    """Of shells."""
    momenta: tuple[int, ...]

    def pyscf_integrals(self, rates: Rates) -> float:
        weight, most = self.weight, rates.pyscf_partners
        partners = min(weight, (weight * most) ** 0.5, 2 * most)
        return rates.pyscf_primitive_quartet * (weight * partners) ** 2 / 8

    def pyscf_stored_build(self, rates: Rates) -> float:
        return rates.pyscf_stored_integral * self.aos**4 / 8

    def our_set_up(self, rates: Rates) -> float:
        return rates.group_of_pairs * self.kinds * (self.kinds + 1) / 2

    def classes(self) -> set[KernelClass]:
        every = canonical_quartets(max(self.momenta, default=0))
        return {KernelClass(quartet) for quartet in every if set(quartet) <= set(self.momenta)}


def sizes_of(mol: Any) -> Sizes:
    return _sizes_of_table(np.asarray(mol._bas, np.int32).tobytes())


@lru_cache(maxsize=64)
def _sizes_of_table(table: bytes) -> Sizes:
    shells = np.frombuffer(table, np.int32).reshape(-1, BAS_SLOTS)
    l, primitives, contractions = shells[:, [ANG_OF, NPRIM_OF, NCTR_OF]].T
    return Sizes(
        weight=float((primitives * (1 + l**2) + contractions).sum()),
        aos=float(((2 * l + 1) * contractions).sum()),
        kinds=len(set(zip(l.tolist(), contractions.tolist(), strict=True))),
        momenta=tuple(sorted(set(l.clip(max=MAX_L).tolist()))),
    )
