"""Following the plan: who has run each step, and why. Each reason is logged here, once."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from rcgc.dialects.errors import BackendError
from rcgc.engine.log import logger
from rcgc.engine.options import Settings
from rcgc.engine.planning.ledger import ledger
from rcgc.engine.planning.plan import Aside, Offer, Plan
from rcgc.engine.planning.rates import Rates

T = TypeVar("T")
Obstacle = str | Aside | None
"""Why PySCF runs a step, if it does."""
# A process that has lost this long for want of kernels says so.
_SECONDS_WORTH_A_WORD = 3.0


class Outcome(NamedTuple):
    """How an SCF got its potentials. A range-separated functional builds once for each operator."""

    surrogate: str
    exact_builds: int
    exact_checks: int
    """Exact builds of small changes, which are screened loosely."""
    reason: str | None = None
    """Why there was no surrogate."""

    def __str__(self) -> str:
        builds = _counted(self.exact_builds, "exact build")
        if self.surrogate == "none" and not self.exact_checks:
            return f"no surrogate, {builds}"
        name = "no" if self.surrogate == "none" else self.surrogate
        return f"{name} surrogate, {builds} and {_counted(self.exact_checks, 'exact check')}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


class Planner:
    def __init__(self, settings: Settings) -> None:
        self._settings = own = settings
        is_usual = (own.backend, own.pipeline, own.precision) == ("auto", "default", "mixed")
        has_choices = own.surrogate in ("fitted", "screened") or own.device is not None
        self.is_bound = not is_usual or has_choices or own.ranks.size > 1
        """Whether the user has asked for our kernels, so that their failure is an error."""
        self.outcome: Outcome | None = None
        """Of the latest SCF."""
        self.failures: dict[str, str] = {}
        self._reasons: dict[str, str] = {}
        self._paying: set[tuple[str, bytes]] = set()
        self._ignores_cost = False

    @contextmanager
    def ignoring_cost(self) -> Iterator[None]:
        """For asking about the steps whose kernels another step has paid for."""
        before, self._ignores_cost = self._ignores_cost, True
        try:
            yield
        finally:
            self._ignores_cost = before

    def aside(self, step: str, mol: Any, offer_at: Callable[[Rates], Offer]) -> Obstacle:
        """Why PySCF would be quicker, or why our kernels have failed. Asking changes nothing."""
        if self.is_bound or self._ignores_cost or step in self.failures:
            return self.failures.get(step)
        key = step, mol._bas.tobytes()
        if key in self._paying or os.environ.get("RCGC_STEP_ASIDE") == "0":
            return None
        # What pays once goes on paying, and an SCF asks in every cycle.
        if (aside := Plan(self._settings, mol).aside(step, offer_at)) is None:
            self._paying.add(key)
        return aside

    def takes(self, step: str, obstacle: Obstacle) -> bool:
        """For a real call: whether the step is ours. What stepping aside loses is booked."""
        if not obstacle:
            self._reasons.pop(step, None)
            ledger().has_loaded = True
            return True
        if (reason := str(obstacle)) != self._reasons.get(step):
            logger.info("%s: PySCF runs this step, because %s", step, reason)
        self._reasons[step] = reason
        if isinstance(obstacle, Aside) and obstacle.key:
            _book(obstacle)
        return False

    def run(
        self, step: str, obstacle: Obstacle, ours: Callable[[], T], pyscfs: Callable[[], T]
    ) -> T:
        """If our kernels cannot be had, and nobody asked for them, PySCF takes over."""
        if self.takes(step, obstacle):
            try:
                return ours()
            except BackendError as error:
                if self.is_bound:
                    raise
                level = logging.INFO if self.failures else logging.WARNING
                logger.log(level, "rcgc leaves %s to PySCF: %s", step, error)
                self._reasons[step] = self.failures[step] = f"our kernels failed: {error}"
        return pyscfs()


def _book(aside: Aside) -> None:
    book = ledger()
    if aside.cure is None:
        book.lost_unloaded[aside.key] += aside.loss
        return
    book.add(aside.key, aside.loss)
    before, book.lost_uncompiled = book.lost_uncompiled, book.lost_uncompiled + aside.loss
    if before < _SECONDS_WORTH_A_WORD <= book.lost_uncompiled:
        logger.warning(
            "rcgc leaves this job's steps to PySCF, since compiling their kernels would take "
            "longer than one job saves. `%s` compiles them, once for all later jobs",
            aside.cure,
        )
