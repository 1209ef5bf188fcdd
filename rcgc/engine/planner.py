"""Who runs each step. Every reason for stepping aside passes through here, and is logged."""

from __future__ import annotations

import logging

logger = logging.getLogger("rcgc")


class Planner:
    def __init__(self) -> None:
        self.remarks: dict[str, str] = {}
        """What there is to say about the steps that we ran."""
        self._reasons: dict[str, str | None] = {}

    def takes(self, step: str, obstacle: str | None) -> bool:
        """Whether the step is ours. A reason is logged once, not in every cycle."""
        if obstacle and obstacle != self._reasons.get(step):
            logger.info("%s: PySCF runs this step, because %s", step, obstacle)
        self._reasons[step] = obstacle
        return not obstacle
