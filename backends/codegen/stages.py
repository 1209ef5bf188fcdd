"""The stages of an electron repulsion kernel: where their graphs read and write."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

from xdsl.ir import Block

from rcgc.backends.codegen.printer import Copies, Printer, RunningSum, braced, rows_table, structure
from rcgc.dialects.eri.contraction_ops import ContractOp, FactoredVrrOp
from rcgc.dialects.eri.factors import AXIS_FACTORS, EXPONENTS, VRR_FACTORS, along
from rcgc.dialects.eri.layouts import Layout, positions
from rcgc.dialects.eri.node_ops import ReadOp
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.terms import AXES, Vertex
from rcgc.dialects.eri.tiles import COUPLING, COUPLING_FACTOR, table_of
from rcgc.dialects.eri.transform_ops import SweepOp
from rcgc.dialects.loops import LoopOp, reads_of
from rcgc.dialects.nodes import AddOp, LoadOp, factors_in

_DOUBLE = Printer()
# Each target's header reads these from a `bra` and a `ket` primitive.
_INPUTS = {"over_p": "bra_inverse(bra)", "over_q": "ket_inverse(ket)"} | {
    f"{name}_{axis}": f"{call}, {position})"
    for name, call in (("PA", "bra_offset(bra"), ("QC", "ket_offset(ket"), ("PQ", "gap(bra, ket"))
    for position, axis in enumerate(AXES)
}
_INPUTS |= {
    name: f"{side}_exponent({side}, {shell})"
    for name, (side, shell) in zip(EXPONENTS, product(Side, (0, 1)), strict=True)
}


def vertex_statements(
    printer: Printer,
    blocks: Sequence[Block],
    accumulate: Callable[[Vertex, str], str],
    running: RunningSum | None = None,
) -> list[str]:
    """Unrolled graphs, given `bra`, `ket` and `boys`."""
    used = [factor for block in blocks for factor in factors_in(block)]
    factors, copies = _contract_of(blocks[0]).factors, Copies()

    def sink(op: Any, name: str) -> str:
        return (
            f"{op.place.data} += {name};" if isinstance(op, AddOp) else accumulate(op.label, name)
        )

    def source(op: Any) -> str:
        return str(op.place.data) if isinstance(op, LoadOp) else f"boys[{op.label.m}]"

    lines = structure("g", printer.factors("g", factors, used, _INPUTS))
    for block in blocks:
        statements = printer.graph(
            block,
            sink,
            source,
            copies,
            running=running,
        )
        lines += braced("", statements) if len(blocks) > 1 else statements
    return lines


def _contract_of(block: Block) -> ContractOp:
    owner = block.parent_op()
    assert owner is not None and owner.parent is not None
    return owner if isinstance(owner, ContractOp) else _contract_of(owner.parent)


def _axis_factors(vrr: FactoredVrrOp, block: Block) -> tuple[list[str], dict[str, list[str]]]:
    """Those that a table's graph needs, and for each given one, its name on each axis."""
    needed = vrr.factors.needed_for(map(str, factors_in(block)))
    given = (name for name in needed if name in AXIS_FACTORS)
    return needed, {name: [along(axis, name) for axis in AXES] for name in given}


def table_factor_lines(vrr: FactoredVrrOp, block: Block, printer: Printer) -> list[str]:
    """Defines `g` for one `axis`, from `all`."""
    needed, used = _axis_factors(vrr, block)
    choices = {
        name: f"all.{x}" if x == y else f"axis == 0 ? all.{x} : axis == 1 ? all.{y} : all.{z}"
        for name, (x, y, z) in used.items()
    }
    return structure("g", printer.factors("g", vrr.factors, needed, choices))


def factored_tables(vrr: FactoredVrrOp) -> list[str]:
    return [
        line for n, loop in enumerate(vrr.loops) for line in rows_table(loop.rows.data, f"rows{n}")
    ]


def factored_statements(
    vrr: FactoredVrrOp, printer: Printer = _DOUBLE, first_parts: Mapping[LoopOp, int] | None = None
) -> list[str]:
    """Adds one primitive quartet to `out`, given `bra`, `ket`, `boys` and the tensor `work`.

    Where threads share the loops, `first_parts` says which takes each loop's first row.
    """
    table = table_of(vrr.layout)
    back = _contract_of(vrr.body.block).reverse_vrr
    tables = [vrr.body.block, *([back.table.block] if back else [])]
    polynomials = [
        *table_factor_lines(vrr, vrr.body.block, printer),
        f"const tensor c = work + axis * {len(table)};",
        *printer.graph(vrr.body.block, lambda op, name: f"c[{table[op.label]}] = {name};", str),
    ]
    wanted = [name for b in tables for each in _axis_factors(vrr, b)[1].values() for name in each]
    loops, coupling = vrr.loops, []
    graphs = [block for loop in loops for block in loop.blocks] + (back.blocks if back else [])
    if any(COUPLING in reads_of(block) for block in graphs):
        wanted.append(COUPLING_FACTOR)
        coupling = [f"const real {COUPLING.tensor}[] = {{all.{COUPLING_FACTOR}}};"]
    lines = [*structure("all", printer.factors("all", VRR_FACTORS, wanted, _INPUTS)), *coupling]
    lines += braced(f"EACH(axis, {len(AXES)}, 0)", polynomials)
    for op in loops if vrr.tiles is None else vrr.tiles.ops:
        if isinstance(op, LoopOp):
            first_part = first_parts[op] if first_parts else 0
            lines += printer.loop(op, f"rows{loops.index(op)}", first_part)
        else:
            lines.append("meet();")
    return lines


def sweep_factors(
    sweep: SweepOp, printer: Printer, separation: str, block: Block | None = None
) -> list[str]:
    """Defines `g`, given the C for the pair's separation."""
    if sweep.formulas is None:
        return [f"const separation g = {separation};"]
    inputs = {name: f"{separation}.{name}" for name in sweep.factors.inputs}
    return structure(
        "g", printer.factors("g", sweep.factors, factors_in(block or sweep.body.block), inputs)
    )


def sweep_statements(
    sweep: SweepOp, row: int | None = None, printer: Printer = _DOUBLE
) -> list[str]:
    """The body for component `i` of the other side, from tensor `in` to tensor `out`.

    With `row`, those are one tensor whose rows are that far apart. An element is then read ahead
    of the schedule if it is about to be overwritten.
    """
    side, block = sweep.side.data, sweep.body.block
    sources, targets = positions(sweep.source.side(side)), positions(sweep.target.side(side))
    unread = Counter(sources[op.label] for op in block.ops if isinstance(op, ReadOp))
    repeated = {position for position, count in unread.items() if count > 1}
    saved: set[int] = set()

    def element(tensor: str, layout: Layout, position: int) -> str:
        columns = row or layout.shape[1]
        if side is Side.BRA:
            return f"{tensor}[{position * columns} + i]"
        return f"{tensor}[{columns} * i + {position}]"

    def read(op: Any) -> str:
        unread[position := sources[op.label]] -= 1
        if position in saved:
            return f"saved{position}"
        value = element("in", sweep.source, position)
        return f"reread({value})" if position in repeated else value

    def write(op: Any, name: str) -> str:
        statement = f"{element('out', sweep.target, position := targets[op.label])} = {name};"
        if row is None or not unread[position]:
            return statement
        saved.add(position)
        return f"const real saved{position} = {element('in', sweep.source, position)}; {statement}"

    return list(printer.graph(block, write, read))
