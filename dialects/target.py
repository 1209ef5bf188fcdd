"""What a module is compiled for. It is an attribute of the module, so stored IR keeps it."""

from __future__ import annotations

import re
from typing import NamedTuple

from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block, Data, Operation
from xdsl.irdl import irdl_attr_definition
from xdsl.parser import AttrParser
from xdsl.printer import Printer

from rcgc.dialects.node_attributes import parse_bounded
from rcgc.dialects.warps import ARCH_PATTERN, LEAST_CAP, MOST_REGISTERS


class Target(NamedTuple):
    name: str = "c"
    """`c` or `cuda`."""
    arch: str = ""
    """Such as `sm_80`, or empty where no GPU was named."""
    max_registers: int = MOST_REGISTERS
    """What ptxas may give a thread."""


@irdl_attr_definition
class TargetAttr(Data[Target]):
    """`<c>`, `<cuda>` or `<cuda sm_80, 128 registers>`"""

    name = "recurrence.target"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> Target:
        with parser.in_angle_brackets():
            if parser.parse_optional_keyword("c") is not None:
                return Target()
            parser.parse_keyword("cuda", " or 'c'")
            arch = parser.parse_optional_identifier() or ""
            if arch and not re.fullmatch(ARCH_PATTERN, arch):
                parser.raise_error("expected an architecture such as sm_80")
            if parser.parse_optional_punctuation(",") is None:
                return Target("cuda", arch)
            cap = parse_bounded(parser, MOST_REGISTERS, low=LEAST_CAP)
            parser.parse_keyword("registers")
            return Target("cuda", arch, cap)

    def print_parameter(self, printer: Printer) -> None:
        name, arch, cap = self.data
        text = f"{name} {arch}".strip() + f", {cap} registers" * (cap < MOST_REGISTERS)
        printer.print_string(f"<{text}>")


def target_of(code: Block | Operation) -> Target:
    """That of the module around `code`. A module that names none is compiled for C."""
    module = code.get_toplevel_object()
    found = module.attributes.get(TargetAttr.name) if isinstance(module, Operation) else None
    return found.data if isinstance(found, TargetAttr) else Target()


def set_target(module: ModuleOp, name: str, arch: str = "", cap: int | None = None) -> None:
    """For CUDA, the module keeps the architecture and the cap that are not given."""
    before = target_of(module)
    if name == "cuda":
        target = Target(name, arch or before.arch, cap or before.max_registers)
        module.attributes[TargetAttr.name] = TargetAttr(target)
    else:
        module.attributes.pop(TargetAttr.name, None)
