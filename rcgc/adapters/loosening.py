"""Looser thresholds for the parts of one whole Hessian, which needs six digits and not twelve."""

from __future__ import annotations

from contextlib import AbstractContextManager
from contextvars import ContextVar

from rcgc.adapters.intercept.facades import holding

_USUAL_OF_BUILDS = 1e-13
_factor: ContextVar[float] = ContextVar("factor", default=1)


def loosened_by(factor: float) -> AbstractContextManager[None]:
    return holding(_factor, max(1, factor))


def loosening() -> float:
    return _factor.get()


def loosened(direct_scf_tol: float) -> float:
    """A threshold that the user has loosened already gains no more than the usual one does."""
    return max(direct_scf_tol, loosening() * min(direct_scf_tol, _USUAL_OF_BUILDS))
