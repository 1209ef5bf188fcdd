"""The nests of a digestion or a pair density as C, for both targets.

Their headers define `digest_site`, and for a site `at` the macros that read and add to the tensors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from xdsl.ir import Operation

from rcgc.backends.codegen.printer import Printer, braced
from rcgc.dialects.eri.consumers import NestingOp
from rcgc.dialects.eri.digestion import MATRICES, NestOp, Sizes, coordinates_of
from rcgc.dialects.labels import Place

Prelude = Callable[[Operation], Iterable[str]]
"""The statements that stand before an op."""
Frame = Callable[[NestOp, list[str]], list[str]]
"""A nest's statements with what a target puts around them."""


def digest_functions(
    digest: NestingOp,
    printer: Printer,
    prelude: Callable[[NestOp], Prelude] | None = None,
    frame: Frame = lambda _, lines: lines,
) -> list[str]:
    """`digest_coulomb` and `digest_exchange`, each for one density."""
    lines = []
    for matrix, name in MATRICES.items():
        body = []
        for nest in (each for each in digest.nests if each.matrix == matrix):
            statements = _nest(nest, digest.sizes, printer, prelude(nest) if prelude else None)
            body += braced("", frame(nest, statements))
        lines += ["", *braced(f"INLINE void digest_{name}(const digest_site at)", body)]
    return lines


def _nest(nest: NestOp, sizes: Sizes, printer: Printer, before: Prelude | None) -> list[str]:
    rolled = {loop.along for loop in nest.loops.data}

    def element(place: Place) -> str:
        return ", ".join(
            (f"{index} + {at}" if at else index) if index in rolled else str(at)
            for index, at in coordinates_of(place, sizes).items()
        )

    def load(op: Any) -> str:
        return f"{op.place.data.tensor}({element(op.place.data)})"

    def add(op: Any, name: str) -> str:
        return f"add_{op.place.data.tensor}({element(op.place.data)}, {name});"

    lines = list(printer.graph(nest.body.block, add, load, before=before))
    for index, trips, step in reversed(nest.loops.data):
        loop = f"ROLLED for (int {index} = 0; {index} < {trips * step}; {index} += {step})"
        lines = braced(loop, lines)
    return lines
