"""The paper's four ablations, each against its own baseline, under both readings of its Eq. 7."""

from __future__ import annotations

from collections.abc import Iterator

from rcgc.workbench.comparison import Variant

_BACKWARD = "schedule-dsa=schedule-dsa{direction=backward}"
_READINGS = {"forward": [], "backward": [_BACKWARD]}

CHANGES = {
    "paper": "",
    "conventional axis rule": "lower-axis-priority=lower-axis-priority{rule=conventional}",
    "ket-first axis rule": "lower-axis-priority=lower-axis-priority{rule=ket-first}",
    "no DSA": "without=schedule-dsa",
    "no spherical": "",
    "no spherical fusion": "without=fuse-spherical",
    "Tier 1 only": "legalize-tier=legalize-tier{policy=tier1}",
    "Tier 2 only": "legalize-tier=legalize-tier{policy=tier2}",
}
"""To `paper`. Its "no spherical" is wholly Cartesian; the next still ends in solid harmonics."""


def changed_paper(*changes: str) -> str:
    listed = " ".join(filter(None, changes))
    return f"paper{{{listed}}}" if listed else "paper"


def ablations() -> Iterator[Variant]:
    for name, change in CHANGES.items():
        for reading, own in ({"none": []} if name == "no DSA" else _READINGS).items():
            columns = {"variant": name, "reading": reading}
            yield Variant(changed_paper(change, *own), columns, is_cartesian=name == "no spherical")
