"""Running passes one at a time under the debugging flags. All reports go to stderr."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Sequence

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass

from rcgc.passes.pipelines import apply_checked


def add_debugging_arguments(parser: argparse.ArgumentParser) -> None:
    pass


class PassRunner:
    def __init__(
        self, passes: Sequence[ModulePass], context: Context, flags: argparse.Namespace
    ) -> None:
        self._passes, self._context, self._flags = passes, context, flags

    def run(self, module: ModuleOp) -> None:
        flags = self._flags
        if not flags.disable_verify:
            module.verify()
        for each in self._passes:
            start = time.perf_counter()
            apply_checked(each, self._context, module, verify=not flags.disable_verify)
            if flags.time_passes:
                print(f"{each.name}: {time.perf_counter() - start:.3f} s", file=sys.stderr)
            if flags.print_between_passes:
                print(f"// IR after {each.name}\n{module}\n", file=sys.stderr)
