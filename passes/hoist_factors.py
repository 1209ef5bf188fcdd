"""hoist-factors: take a common factor out of two terms, where several steps share what is left.

If the factor g is f times r, then f a + g b = f (a + r b). The bracket costs one multiply-add, and
saves one in each step that has it. In the VRR, half_p [e]^(m) + half_pp [e]^(m+1) is such a pair,
and the steps along x, y and z all need it. Formulas show which factors divide which.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, partial
from itertools import permutations
from typing import Literal, NamedTuple

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block, SSAValue
from xdsl.passes import ModulePass
from xdsl.pattern_rewriter import PatternRewriter, RewritePattern, op_type_rewrite_pattern

from rcgc.dialects.factors import Factors
from rcgc.dialects.labels import Term, identifier
from rcgc.dialects.nodes import CombineOp, StepOp, label_of
from rcgc.dialects.own_factors import define_factor, factors_of
from rcgc.passes.analyses.graph import rewrite_graph
from rcgc.passes.analyses.selection import VERTEX_KINDS, blocks_for


class _Bracket(NamedTuple):
    """first + scale * the product of `ratio` * second"""

    first: SSAValue
    scale: float
    ratio: tuple[str, ...]
    second: SSAValue


def _quotient(
    factors: Factors, whole: tuple[float, str], part: tuple[float, str]
) -> tuple[float, tuple[str, ...]] | None:
    """Of two scaled factors, if it is a number times a product of factors."""
    above, below = factors.monomial(whole[1]), factors.monomial(part[1])
    if not part[0] * below.scale or not below.powers <= above.powers:
        return None
    scale = Fraction(whole[0]) * above.scale / (Fraction(part[0]) * below.scale)
    # A scale that a float cannot hold would change the numbers.
    if float(scale) != scale:
        return None
    return float(scale), tuple(sorted((above.powers - below.powers).elements()))


class HoistFactor(RewritePattern):
    def __init__(self, graph: Block, factors: Factors, least_users: int) -> None:
        self._graph, self._least_users = graph, least_users
        self._quotient = cache(partial(_quotient, factors))
        steps = (op for op in graph.ops if isinstance(op, StepOp))
        self._users = Counter(bracket for op in steps for _, _, bracket in self._brackets(op))
        self._made: dict[_Bracket, CombineOp] = {}

    def _brackets(self, op: StepOp) -> Iterator[tuple[int, int, _Bracket]]:
        """Each with the places of its two terms."""
        for (i, one), (k, other) in permutations(enumerate(op.terms()), 2):
            quotient = self._quotient(other[:2], one[:2])
            if quotient is not None and (quotient[1] or i < k):
                yield i, k, _Bracket(op.operands[i], *quotient, op.operands[k])

    def _value_of(self, bracket: _Bracket, rewriter: PatternRewriter) -> SSAValue:
        if bracket not in self._made:
            first, scale, ratio, second = bracket
            factor = "_times_".join(ratio)
            if len(ratio) > 1:
                define_factor(self._graph, factor, " * ".join(ratio))
            name = f"with_{identifier(label_of(first))}_{len(self._made)}"
            terms = [Term(1, "", None), Term(scale, factor, None)]
            self._made[bracket] = rewriter.insert(CombineOp(name, terms, [first, second]))
        return self._made[bracket].result

    @op_type_rewrite_pattern
    def match_and_rewrite(self, op: StepOp, rewriter: PatternRewriter) -> None:
        shared = [each for each in self._brackets(op) if self._users[each[2]] >= self._least_users]
        if not shared or op in self._made.values():
            return
        kept, dropped, bracket = max(shared, key=lambda each: self._users[each[2]])
        terms, operands = op.terms(), list(op.operands)
        operands[kept] = self._value_of(bracket, rewriter)
        del terms[dropped], operands[dropped]
        hoisted = CombineOp(op.label, terms, operands)
        self._follow(op.result, hoisted.result)
        rewriter.replace(op, hoisted)

    def _follow(self, old: SSAValue, new: SSAValue) -> None:
        """The brackets that were counted with a step must be found with its replacement."""
        for use in old.uses:
            if isinstance(use.operation, StepOp):
                for _, _, bracket in self._brackets(use.operation):
                    first, second = (
                        new if v is old else v for v in (bracket.first, bracket.second)
                    )
                    self._users[bracket._replace(first=first, second=second)] = self._users[bracket]


@dataclass(frozen=True)
class HoistFactorsPass(ModulePass):
    """Compute once what at least `users` steps have in common, apart from a factor."""

    name = "hoist-factors"

    users: int = field(default=2, metadata={"range": (1, 10**9)})
    graphs: Literal["usual", "all"] = "usual"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for graph in blocks_for(self, op, VERTEX_KINDS):
            if (factors := factors_of(graph)) is not None:
                rewrite_graph(graph, HoistFactor(graph, factors, self.users))
