"""The function `vrr`, which takes one primitive quartet to the sums, or back to the gradient."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from rcgc.backends.codegen.printer import Printer, RunningSum
from rcgc.backends.codegen.reverse import reverse_tables, reverse_vrr_statements
from rcgc.backends.codegen.stages import factored_statements, factored_tables, vertex_statements
from rcgc.dialects.eri.contraction_ops import ContractOp, FactoredVrrOp
from rcgc.dialects.eri.terms import Vertex, output_position


class VrrFunction(NamedTuple):
    tables: list[str]
    """Definitions that must precede it."""
    parameters: str
    """Those after `bra` and `ket`."""
    body: list[str]
    work: int
    """The length of the tensor `work`."""


def vrr_function(contract: ContractOp, printer: Printer, so_far: str) -> VrrFunction:
    """`so_far` is the tensor that holds the sums before this primitive quartet."""
    parameters = "const real *boys, sums out, tensor work"
    if contract.reverse is not None:
        parameters += ", const real *restrict seed, real *restrict gradient"
    if not isinstance(vrr := contract.whole_vrr, FactoredVrrOp):
        return VrrFunction([], parameters, _unrolled(contract, printer, so_far), 0)
    tables, body, work = factored_tables(vrr), factored_statements(vrr, printer), vrr.slot_count
    if (back := contract.reverse_vrr) is not None:
        tables, work = tables + reverse_tables(back), work if vrr.raised else 2 * work
        body += reverse_vrr_statements(vrr, back, printer)
    return VrrFunction(tables, parameters, body, work)


def _unrolled(contract: ContractOp, printer: Printer, so_far: str) -> list[str]:
    place = partial(output_position, contract.layout)
    running = RunningSum(
        lambda sink: f"{so_far}[{place(sink.label)}]",
        lambda sink, name: f"out.to[{place(sink.label)}] = {name};",
    )

    def accumulate(vertex: Vertex, name: str) -> str:
        return f"out.to[{place(vertex)}] = {so_far}[{place(vertex)}] + {name};"

    return vertex_statements(printer, contract.blocks, accumulate, running)
