"""The IR around each pass, or what the pass has changed, on stderr or in files."""

from __future__ import annotations

import argparse
import difflib
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from xdsl.dialects.builtin import ModuleOp

from rcgc.backends.system.files import write_whole, writing
from rcgc.commands.guard import one_line
from rcgc.dialects.errors import PipelineError


class IrDumps:
    def __init__(self, flags: argparse.Namespace) -> None:
        self._flags, self._count = flags, 0
        self._printed: dict[str, Sequence[str]] = {}

    def begin(self, names: Sequence[str]) -> None:
        """Before a pipeline with these passes runs."""
        flags = self._flags
        for when in ("before", "after"):
            asked = [n for text in getattr(flags, f"print_ir_{when}") for n in text.split(",")]
            for name in asked:
                if name not in names:
                    raise PipelineError(f"--print-ir-{when}: {name!r} is not in the pipeline")
            self._printed[when] = names if getattr(flags, f"print_ir_{when}_all") else asked
        is_implied = flags.print_ir_after_change or flags.print_ir_diff
        is_implied |= bool(flags.print_ir_tree_dir) and not self._printed["before"]
        if flags.print_between_passes or (is_implied and not self._printed["after"]):
            self._printed["after"] = names

    @contextmanager
    def around(self, name: str, module: ModuleOp) -> Iterator[None]:
        """The IR after a pass is shown even if the pass fails."""
        flags = self._flags
        if name in self._printed["before"]:
            self._show(f"before {name}", str(module))
        before = str(module) if flags.print_ir_after_change or flags.print_ir_diff else ""
        try:
            yield
        finally:
            if name in self._printed["after"] and (after := str(module)) != before:
                if flags.print_ir_diff:
                    self._show(f"changed by {name}", _diff(before, after), ".diff")
                else:
                    self._show(f"after {name}", after)

    def _show(self, title: str, text: str, ending: str = ".mlir") -> None:
        text = f"// ----- IR {one_line(title)}\n{text}\n"
        if (folder := self._flags.print_ir_tree_dir) is None:
            print(text, end="", file=sys.stderr, flush=True)
            return
        with writing(folder):
            Path(folder).mkdir(parents=True, exist_ok=True)
        name = re.sub(r"[^\w-]", "_", title)
        write_whole(Path(folder, f"{self._count:03}_{name}{ending}"), text.encode())
        self._count += 1


def _diff(before: str, after: str) -> str:
    lines = before.splitlines(), after.splitlines()
    return "\n".join(difflib.unified_diff(*lines, "before", "after", lineterm=""))
