"""What an entry in the table of steps says.

The hooks, the guards, `rcgc.explain`, the list in the manual and the tests all read the table.

A function is written as its path below `pyscf`, or as a method of one of the `ROLES`. After a
change to an entry, or for a new PySCF, `tools/record_pyscf.py` rewrites `shipped.json` and the
manual.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

MeanField: TypeAlias = Any
Molecule: TypeAlias = Any
"""PySCF has no types to check, so these two say what an argument is."""

ROLES = {
    "mf": "the mean-field object",
    "mol": "the molecule",
    "ni": "the integrator, `mf._numint`",
    "functional": "the library of functionals, `ni.libxc`",
    "grids": "the Kohn-Sham grid",
    "gradients": "the gradient object",
    "pcm": "the solvent, `mf.with_solvent`",
    "hess": "the Hessian object",
    "td": "the object of excited states, such as `mf.TDA()`",
    "state": "the gradient object of an excited state",
}


@dataclass(frozen=True, eq=False)
class Step:
    name: str
    work: str
    hooks: Mapping[str, Callable[..., Any]]
    """The functions whose calls come to us, and ours that takes each: see `Call.offer_to`."""
    obstacle: Callable[[MeanField], object]
    """For `rcgc.explain`: why PySCF would run this step, or None."""
    bypasses: tuple[str, ...] = ()
    """What PySCF would call for this work, and we do not. Each must be as PySCF shipped it."""
    borrows: tuple[str, ...] = ()
    """What we run with a part left out, or follow. The text of each must be one that we know."""
    borrows_hooked: bool = False
    """Whether that holds for the hooked functions too."""
    applies: Callable[[MeanField], bool] = lambda _: True
    """Whether this object has such a step at all."""
    remark: Callable[[MeanField], str] = lambda _: "all that it bypasses is stock"
    """For `rcgc.explain`, if the step is ours."""
    leaves: Callable[[MeanField], Iterable[tuple[str, str]]] = lambda _: ()
    """For `rcgc.explain`: the parts beside it that are always PySCF's, and a word on each."""


def each(owner: str, names: str) -> tuple[str, ...]:
    return tuple(f"{owner}.{name}" for name in names.split())


INTEGRALS = ("mol.intor", "mol._add_suffix", *each("gto.moleintor", "getints getints4c"))
RANGE = each("mol", "with_range_coulomb")
SCREENING = ("scf._vhf._VHFOpt.__init__", "scf._vhf.nr_direct_drv")
"""What several steps bypass."""
