"""C statements for graphs and loops of any family: one for each node, in the order of the IR.

The target's header supplies `real`, `splat`, `address`, `tensor` (indexed like a pointer), `sums`
with `add`, `CONSTANT`, and `EACH`, which opens a loop whose iterations are independent.

A compiler would merge a step that the IR computes again with its first copy, and keep that alive.
So the copy reads what they share through `opaque`, and begins with the zero `apart`.
"""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from xdsl.ir import Block, Operation, SSAValue

from rcgc.dialects.eri.factors import AXIS_FACTORS, HRR_FACTORS, VRR_FACTORS
from rcgc.dialects.eri.node_ops import ReadOp
from rcgc.dialects.factors import Factors
from rcgc.dialects.labels import Place, Term, identifier
from rcgc.dialects.loops import LoopOp, SummingOp, reads_of, writes_of
from rcgc.dialects.node_attributes import Rows
from rcgc.dialects.nodes import (
    AccumulateOp,
    AddOp,
    CombineOp,
    LoadOp,
    MultiplyOp,
    NamedOp,
    NodeOp,
    SinkOp,
    StepOp,
    UnitOp,
    factors_in,
    is_open_step,
)

LINE_TAG = "  // IR line "
_OWN_FACTORS = {*VRR_FACTORS.names, *HRR_FACTORS.names, *AXIS_FACTORS}


def indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" if line else line for line in lines]


def braced(opening: str, lines: Iterable[str]) -> list[str]:
    return [f"{opening} {{".lstrip(), *indented(lines), "}"]


def member(factor: str) -> str:
    """A name that a user chose gets a prefix, since it might be a keyword or a macro."""
    return factor if factor in _OWN_FACTORS else f"f_{factor}"


def _variable(op: NodeOp) -> str:
    name = identifier(op.label)
    is_users = isinstance(op, NamedOp) or is_open_step(op)
    return f"v_{name}" if is_users and not name.startswith("v_") else name


class Copies:
    """The steps that have been printed in one scope, by their terms."""

    def __init__(self) -> None:
        self._earlier: dict[tuple[Any, ...], list[StepOp]] = {}

    def shared_with_earlier(self, op: StepOp, terms: list[Term]) -> tuple[int, set[SSAValue]]:
        """How many copies came before, and the operands that a compiler sees in them too."""
        earlier = self._earlier.setdefault((op.label, *terms), [])
        known = {operand for copy in earlier for operand in copy.operands}
        shared = {v for v in op.operands if v in known or (earlier and _is_given(v.owner))}
        earlier.append(op)
        return len(earlier) - 1, shared


def _is_given(op: object) -> bool:
    """Two of these with one label are the same variable. A sweep's reads are real loads."""
    return not isinstance(op, StepOp | ReadOp)


class RunningSum(NamedTuple):
    """How a sink's sum is read and set, where a step that only it uses can start from it.

    The step's first product then adds too, which saves one instruction for each sum.
    """

    get: Callable[[Any], str]
    set: Callable[[Any, str], str]


def _ends_in_a_sum(op: object) -> bool:
    if not isinstance(op, StepOp) or not isinstance(op.next_op, AccumulateOp):
        return False
    return op.next_op.value is op.result and op.result.has_one_use()


def _is_shared_product(op: StepOp) -> bool:
    """A compiler would fuse it into each of its users, and so multiply again for each."""
    is_product = isinstance(op, CombineOp) and len(op.operands) == 1
    return is_product and op.result.has_more_than_one_use()


class Printer(NamedTuple):
    """Named factors are members of `g`."""

    is_single: bool = False
    lines: Mapping[Operation, int] | None = None
    """Each op's line in the text of the IR, if statements are to carry it."""

    def number(self, value: float) -> str:
        return repr(float(value)) + "f" * self.is_single

    def factors(
        self, name: str, known: Factors, wanted: Iterable[Any], inputs: Mapping[str, str]
    ) -> dict[str, str]:
        """The value of each wanted member of the structure `name`, and of those that they need."""
        needed = known.needed_for(each for each in wanted if isinstance(each, str))

        def spelled(used: str) -> str:
            return f"{name}.{member(used)}"

        return {each: inputs.get(each) or known.as_c(each, spelled, self.number) for each in needed}

    def graph(
        self,
        block: Block,
        sink: Callable[[Any, str], str],
        source: Callable[[Any], str],
        copies: Copies | None = None,
        *,
        names: dict[SSAValue, str] | None = None,
        before: Callable[[Operation], Iterable[str]] | None = None,
        running: RunningSum | None = None,
        preloads: bool = True,
    ) -> Iterator[str]:
        """`sink` prints a sink op with its value's name, and `source` a node that is no arithmetic.

        `names` receives each node's variable, and `before` gives statements to precede an op.
        With `preloads`, an element that is a factor of several steps is loaded first.
        """
        copies, names = copies or Copies(), {} if names is None else names
        used: set[str] = set()
        places = Counter(each for each in factors_in(block) if isinstance(each, Place) and preloads)
        loaded = {place: f"factor{i}" for i, place in enumerate(p for p in places if places[p] > 1)}
        yield from (f"const real {name} = {place};" for place, name in loaded.items())
        for op in block.ops:
            yield from before(op) if before else ()
            if isinstance(op, SinkOp):
                is_summed = running is not None and _ends_in_a_sum(op.value.owner)
                finish = running.set if running and is_summed else sink
                yield self.tagged(op, finish(op, names[op.value]))
                continue
            assert isinstance(op, NodeOp)
            if isinstance(op, StepOp):
                start = running.get(op.next_op) if running and _ends_in_a_sum(op) else ""
                value = self._sum(op, names, loaded, copies, start)
                value = f"opaque({value})" if running and _is_shared_product(op) else value
            elif isinstance(op, MultiplyOp):
                one, other, *rest = (names[operand] for operand in op.operands)
                value = " + ".join([*rest, f"{one} * {other}"])
            else:
                value = "splat(1)" if isinstance(op, UnitOp) else source(op)
            name = _variable(op)
            while name in used:
                name += f"_{len(names)}"
            used.add(name)
            names[op.result] = name
            yield self.tagged(op, f"const real {name} = {value};")

    def tagged(self, op: Operation, statement: str) -> str:
        return f"{statement}{LINE_TAG}{self.lines[op]}" if self.lines else statement

    def _sum(
        self,
        op: StepOp,
        names: Mapping[SSAValue, str],
        loaded: Mapping[Place, str],
        copies: Copies,
        start: str,
    ) -> str:
        terms = op.terms()
        number, shared = copies.shared_with_earlier(op, terms)
        operands = [f"opaque({names[v]})" if v in shared else names[v] for v in op.operands]
        text = start or (f"apart({number})" if shared else "")
        for (scale, factor, _), operand in zip(terms, operands, strict=True):
            parts = [self.number(abs(scale))] * (abs(scale) != 1)
            if isinstance(factor, Place):
                parts.append(loaded.get(factor, str(factor)))
            elif factor:
                parts.append(f"g.{member(factor)}")
            text += f" {'-' if scale < 0 else '+'} {' * '.join([*parts, operand])}"
        return text.removeprefix(" + ").strip()

    def series(self, op: SummingOp, operator: str) -> list[str]:
        """One run of an op's sum, whose totals are set or added to by `operator`."""
        return list(
            self.graph(op.blocks[0], lambda s, v: f"{total_of(s)} {operator} {v};", _source)
        )

    def body(self, op: SummingOp, put: Callable[[Place, str], str] | None = None) -> list[str]:
        def sink(each: Any, name: str) -> str:
            place = each.place.data
            if isinstance(each, AddOp):
                return f"add({place.tensor}, {place.address}, {name});"
            return put(place, name) if put else f"{place} = {name};"

        return list(self.graph(op.body.block, sink, _source))

    def loop(self, loop: LoopOp, table: str, first_part: int = 0) -> list[str]:
        """Where threads share a loop, its first row goes to `first_part`."""
        lines = [
            f"const address r{c} = {table}[n][{c}];"
            for c in columns_in_use(loop.blocks, _has_further_terms(loop))
        ]
        if loop.series is not None:
            lines += [f"real {', '.join(totals_of(loop))};"] if totals_of(loop) else []
            lines += braced("", ["enum { k = 0 };", *self.series(loop, "=")])
            if _has_further_terms(loop):
                lines += braced("ROLLED for (address k = r0; k; k--)", self.series(loop, "+="))
        return braced(f"EACH(n, {len(loop.rows.data)}, {first_part})", lines + self.body(loop))


def _has_further_terms(loop: LoopOp) -> bool:
    return loop.series is not None and any(row[0] for row in loop.rows.data)


def columns_in_use(blocks: Sequence[Block], has_sum: bool) -> list[int]:
    places = [place for block in blocks for place in reads_of(block)]
    places += [place for block in blocks for _, place in writes_of(block)]
    columns = {place.column for place in places if place.column is not None}
    return sorted(columns | {0} if has_sum else columns)


def declaration(name: str, factors: Iterable[str]) -> list[str]:
    if not (listed := ", ".join(map(member, factors))):
        return []
    return ["struct {", *indented(textwrap.wrap(f"real {listed};", 92)), f"}} {name};"]


def assignments(name: str, values: Mapping[str, str]) -> list[str]:
    return [f"{name}.{member(factor)} = {value};" for factor, value in values.items()]


def structure(name: str, values: Mapping[str, str]) -> list[str]:
    return [*declaration(name, values), *assignments(name, values)]


def total_of(op: Any) -> str:
    return f"total_{identifier(op.label)}"


def totals_of(op: SummingOp) -> list[str]:
    sinks = op.series.ops if op.series is not None else ()
    return [total_of(each) for each in sinks if isinstance(each, AccumulateOp)]


def rows_table(rows: Rows, name: str) -> list[str]:
    kind = "unsigned short" if max(map(max, rows)) < 1 << 16 else "int"
    text = " ".join("{" + ", ".join(map(str, row)) + "}," for row in rows)
    opening = f"CONSTANT {kind} {name}[{len(rows)}][{len(rows[0])}] = {{"
    return [opening, *indented(textwrap.wrap(text, 96)), "};"]


def _source(op: NodeOp) -> str:
    return str(op.place.data) if isinstance(op, LoadOp) else total_of(op)
