"""The Boys function as a graph, and the ops that only it may hold."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from xdsl.dialects.builtin import I64, IntegerAttr, f64, i64
from xdsl.ir import Block, Data, Region, SSAValue
from xdsl.irdl import (
    IRDLOperation,
    irdl_attr_definition,
    irdl_op_definition,
    prop_def,
    traits_def,
    var_operand_def,
    var_region_def,
)
from xdsl.parser import AttrParser
from xdsl.printer import Printer
from xdsl.rewriter import InsertPoint, Rewriter
from xdsl.traits import NoTerminator, Pure
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.boys_table import HIGHEST_DEGREE, BoysTable
from rcgc.dialects.labels import Place
from rcgc.dialects.node_attributes import NameAttr
from rcgc.dialects.nodes import LoadOp, NamedOp, NodeOp, OneOp, OpError, PutOp, check_contents

ARGUMENTS = ("width", "squared_distance", "scale")
KEPT, RESULTS = "kept", "boys"

PRIMITIVES = {
    **dict.fromkeys(("inverse", "inverse_root", "sqrt", "exp", "row"), 1),
    **dict.fromkeys(("larger", "offset"), 2),
    "choice": 3,
}
"""What each backend supplies, with the number of operands. docs/dialect.md defines them."""

# In FP32 the CPU reads a row's number from 16 bits.
_MOST_ROWS, _LONGEST_LIMIT, _HIGHEST_ORDER = 1 << 16, 200, 26
_FIELDS = ("rows", "limit", "orders", "to", "degree")


@irdl_attr_definition
class BoysTableAttr(Data[BoysTable]):
    """`<rows 16 limit 44 orders 2 to 2 degree 6>`"""

    name = "recurrence.boys_table"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> BoysTable:
        def field(keyword: str) -> int:
            parser.parse_keyword(keyword)
            return parser.parse_integer(allow_boolean=False, allow_negative=False)

        with parser.in_angle_brackets():
            return BoysTable(*map(field, _FIELDS))

    def print_parameter(self, printer: Printer) -> None:
        fields = (f"{name} {value}" for name, value in zip(_FIELDS, self.data, strict=True))
        printer.print_string(f"<{' '.join(fields)}>")


def _check_table(table: BoysTable) -> None:
    if not all(type(each) is int for each in table):
        raise VerifyException(f"a table is five integers, not {tuple(table)}")
    if table.rows_per_unit < 1 or table.rows_per_unit.bit_count() != 1:
        raise VerifyException("a table's rows for each unit of T must be a power of two")
    if not 0 < table.limit <= _LONGEST_LIMIT or table.row_count > _MOST_ROWS:
        raise VerifyException(
            f"a table has a limit from 1 to {_LONGEST_LIMIT}, and at most {_MOST_ROWS} rows"
        )
    if not 0 <= table.lowest <= table.highest <= _HIGHEST_ORDER:
        raise VerifyException(f"a table's orders rise from 0 to at most {_HIGHEST_ORDER}")
    if not 0 <= table.degree <= HIGHEST_DEGREE:
        raise VerifyException(f"a table's degree is from 0 to {HIGHEST_DEGREE}")


@irdl_op_definition
class CallOp(NamedOp):
    """One of the `PRIMITIVES`."""

    name = "recurrence.call"
    callee = prop_def(NameAttr)
    inputs = var_operand_def(f64)
    traits = traits_def(Pure())
    assembly_format = "$title $callee ` ` `(` $inputs `)` attr-dict"

    def __init__(self, title: str, callee: str, inputs: Sequence[SSAValue]) -> None:
        super().__init__(inputs, title=NameAttr(title), callee=NameAttr(callee))

    def verify_(self) -> None:
        if (callee := self.callee.data) not in PRIMITIVES:
            raise self.reject(f"calls {callee}, which is none of {', '.join(PRIMITIVES)}")
        if len(self.operands) != PRIMITIVES[callee]:
            raise self.reject(f"needs {PRIMITIVES[callee]} operands, not {len(self.operands)}")


@irdl_op_definition
class ColumnOp(NamedOp):
    """One number of a row of the table."""

    name = "recurrence.column"
    number = prop_def(IntegerAttr[I64])
    inputs = var_operand_def(f64)
    traits = traits_def(Pure())
    assembly_format = "$title $number ` ` `(` $inputs `)` attr-dict"

    def __init__(self, title: str, number: int, row: SSAValue) -> None:
        super().__init__([row], title=NameAttr(title), number=IntegerAttr(number, i64))

    def verify_(self) -> None:
        if len(self.operands) != 1:
            raise self.reject("needs one operand, which is a row")


@irdl_op_definition
class BoysFunctionOp(IRDLOperation):
    """Puts `boys[m]` = scale * rho^(m + 1/2) * F_m(rho * squared_distance), with rho = 1 / width.

    Each region is a stage, which the CPU runs as a loop of its own over many primitive quartets.
    A stage hands values to later ones in `kept`.
    """

    name = "recurrence.boys_function"
    table = prop_def(BoysTableAttr)
    stages = var_region_def("single_block")
    traits = traits_def(NoTerminator())
    assembly_format = "$table $stages attr-dict"

    def __init__(self, table: BoysTable, stages: Sequence[Block]) -> None:
        regions = [Region(block) for block in stages]
        super().__init__(properties={"table": BoysTableAttr(table)}, regions=[regions])

    @property
    def blocks(self) -> list[Block]:
        return [stage.block for stage in self.stages]

    def count_of(self, tensor: str) -> int:
        return sum(isinstance(op, PutOp) and op.place.data.tensor == tensor for op in self.walk())

    @property
    def order(self) -> int:
        return self.count_of(RESULTS) - 1

    def verify_(self) -> None:
        _check_table(self.table.data)
        if not isinstance(user := self.prev_op, BoysUser) or user.boys_order is None:
            raise VerifyException(f"{self.name} must follow a kernel or a function that needs it")
        if self.order != user.boys_order:
            raise VerifyException(
                f"{user.name} needs the Boys function to order {user.boys_order}, "
                f"not to {self.order}"
            )
        unset = {Place(t, n) for t in (KEPT, RESULTS) for n in range(self.count_of(t))}
        # For each place that can be read: whether it holds a row, and not a number.
        is_row = {Place(name, 0): False for name in ARGUMENTS}
        for block in self.blocks:
            check_contents(self, block, (LoadOp, OneOp, CallOp, ColumnOp, PutOp), ())
            rows: set[SSAValue] = set()
            for op in block.ops:
                if isinstance(op, PutOp):
                    if (place := op.place.data) not in unset:
                        raise OpError(op, f"{op.name} sets {place} twice, or one beyond the others")
                    unset.remove(place)
                    is_row[place] = op.value in rows
                elif isinstance(op, NodeOp) and self._gives_a_row(op, rows, is_row):
                    rows.add(op.result)

    def _gives_a_row(self, op: NodeOp, rows: set[SSAValue], is_row: dict[Place, bool]) -> bool:
        """Each backend holds a row in its own way, so nothing may compute with one."""
        if isinstance(op, LoadOp):
            if op.place.data not in is_row:
                raise op.reject(f"reads {op.place.data}, which has no value")
            return is_row[op.place.data]
        if (
            isinstance(op, ColumnOp)
            and not 0 <= op.number.value.data <= self.table.data.exponential
        ):
            raise op.reject("reads a column that the table lacks")
        callee = op.callee.data if isinstance(op, CallOp) else ""
        takes_rows = [False] * len(op.operands)
        if isinstance(op, ColumnOp) or callee == "offset":
            takes_rows[-1] = True
        if [value in rows for value in op.operands] != takes_rows:
            raise op.reject("has a row where it needs a number, or a number where it needs a row")
        return callee == "row"


class BoysUser(IRDLOperation, ABC):
    """A kernel or a family's function. Its Boys function is the op that follows it."""

    @property
    @abstractmethod
    def boys_order(self) -> int | None:
        """The highest that it needs, if any."""

    @property
    def boys_function(self) -> BoysFunctionOp | None:
        return self.next_op if isinstance(self.next_op, BoysFunctionOp) else None

    @property
    def lacks_boys_function(self) -> bool:
        return self.boys_order is not None and self.boys_function is None

    def drop_boys_function(self) -> None:
        if self.boys_function is not None:
            Rewriter.erase_op(self.boys_function)

    def set_boys_function(self, function: BoysFunctionOp) -> None:
        self.drop_boys_function()
        Rewriter.insert_op(function, InsertPoint.after(self))
