"""What the hooks for J, K and the grid must know of an SCF that is under way."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from rcgc.adapters.intercept.facades import holding
from rcgc.adapters.intercept.table import MeanField
from rcgc.engine.builds.increments import Increments

if TYPE_CHECKING:
    from rcgc.adapters.scf.coarse_grid import AnchoredGrids
    from rcgc.engine.surrogates.anchored import AnchoredPotential


class Potentials(NamedTuple):
    """For one call of `get_veff` by the anchored loop. No other code ever meets a surrogate."""

    jk: AnchoredPotential
    grids: AnchoredGrids | None
    is_jk_exact: bool
    is_grid_exact: bool


@dataclass
class Run:
    mf: MeanField
    increments: Increments
    potentials: Potentials | None = None
    exact_builds: int = 0
    exact_checks: int = 0


_current: ContextVar[Run | None] = ContextVar("run", default=None)


def current_run() -> Run | None:
    return _current.get()


def run_of(mf: MeanField) -> Run | None:
    run = _current.get()
    return run if run is not None and run.mf is mf else None


@contextmanager
def running(mf: MeanField) -> Iterator[Run]:
    with holding(_current, run := Run(mf, Increments(mf.conv_tol))):
        yield run
