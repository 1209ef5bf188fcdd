"""Ops whose graphs have factors, to which a pass can add its own."""

from __future__ import annotations

from abc import ABC, abstractmethod

from xdsl.dialects.builtin import DictionaryAttr, StringAttr
from xdsl.ir import Block
from xdsl.irdl import IRDLOperation, opt_prop_def
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.errors import InputError, PipelineError
from rcgc.dialects.factors import Factors


class FactorsOp(IRDLOperation, ABC):
    formulas = opt_prop_def(DictionaryAttr)

    @property
    @abstractmethod
    def given_factors(self) -> Factors: ...

    @property
    def own_formulas(self) -> dict[str, str]:
        listed = self.formulas.data.items() if self.formulas is not None else ()
        return {name: getattr(text, "data", "") for name, text in listed}

    @property
    def factors(self) -> Factors:
        return self.given_factors.extended(self.own_formulas)

    def checked_factors(self) -> Factors:
        try:
            factors = self.factors
            if self.formulas is not None:
                factors.check_constants()
        except (InputError, TypeError) as error:
            raise VerifyException(str(error)) from None
        return factors


def factors_of(graph: Block) -> Factors | None:
    """None for a loop's graph, whose factors are elements of tensors."""
    owner = graph.parent_op()
    return owner.factors if isinstance(owner, FactorsOp) else None


def define_factor(graph: Block, name: str, formula: str) -> str:
    """Gives the steps of this graph a further factor, and returns its name.

    The formula may use the graph's other factors. Defining the same again does nothing.
    """
    owner = graph.parent_op()
    if not isinstance(owner, FactorsOp):
        raise PipelineError(f"cannot define {name}: this graph is in no op that has factors")
    formulas = owner.own_formulas
    if formulas.get(name) != formula:
        try:
            owner.factors.extended({name: formula})
        except InputError as error:
            raise PipelineError(f"cannot define the factor {name}: {error}") from None
        formulas[name] = formula
        owner.formulas = DictionaryAttr({n: StringAttr(text) for n, text in formulas.items()})
    return name
