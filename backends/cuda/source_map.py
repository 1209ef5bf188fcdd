"""From lines of an emitted CUDA file to the stage of the kernel that they belong to."""

from __future__ import annotations

import re
from functools import cache
from typing import NamedTuple

STAGES = ("boys", "vrr", "hrr", "digest", "rest")
# A lambda belongs to the function around it. The innermost of these decides.
_STAGE_OF_FUNCTION = {
    "boys_of_pairs": "boys",
    "contract": "vrr",
    "vrr": "vrr",
    "pair_density": "digest",
    "transposed": "hrr",
    "own_parts": "hrr",
    "each_primitive": "rest",
    "transform": "hrr",
    **dict.fromkeys(
        ("digest", "add_matrices", "contract_with_densities", "add_forces", "add_hessian"), "digest"
    ),
}
_FUNCTION = re.compile(r"INLINE .*?(\w+)\(|KERNEL\w*\((?:\w+, )?(\w+)\)")
_ROLLED_LOOP = re.compile(r"( +)EACH\((\w+), (\d+), \d+\) \{")


class Origin(NamedTuple):
    stage: str = "rest"
    line: int = 0
    """In the generated VRR or sweeps, counting from 1. Else 0."""
    counter: str = ""
    """Of the loop around that line: `axis` for a table, `n` for tiles, `i` for a sweep."""
    trips: int = 1


class SourceMap:
    def __init__(self, source: str) -> None:
        self._origins: dict[int, Origin] = {}
        stage, loop = None, None
        for number, text in enumerate(source.splitlines(), start=1):
            if found := _FUNCTION.match(text):
                stage = _STAGE_OF_FUNCTION.get(found[1] or found[2])
            loop = loop or _ROLLED_LOOP.match(text)
            if stage in ("vrr", "hrr"):
                repeats = (loop[2], int(loop[3])) if loop else ()
                self._origins[number] = Origin(stage, number, *repeats)
            elif stage:
                self._origins[number] = Origin(stage)
            if loop and text == f"{loop[1]}}}":
                loop = None
            if text == "}":
                stage, loop = None, None
        self.origin_of = cache(self._origin_of)

    def _origin_of(self, lines: tuple[int, ...]) -> Origin:
        """`lines` lead from an instruction's own, through the calls that were inlined."""
        return next((self._origins[line] for line in lines if line in self._origins), Origin())
