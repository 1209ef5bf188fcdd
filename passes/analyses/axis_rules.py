"""Rules that choose the step by which each VRR vertex is reached."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Literal, NamedTuple, get_args

from rcgc.dialects.eri.shells import Side
from rcgc.dialects.eri.terms import Vertex, vrr_terms
from rcgc.dialects.errors import FaultyPassError, PipelineError
from rcgc.dialects.labels import Term

Rule = Literal["paper", "ket-first", "conventional", "min-terms", "reuse"]


class Step(NamedTuple):
    side: Side
    axis: int
    terms: list[Term]


Plan = dict[Vertex, Step | None]
"""The step to every vertex that is needed. A Boys value has none."""

_Direction = tuple[Side, int]
_AXIS_FIRST = [(side, axis) for axis in (2, 1, 0) for side in (Side.KET, Side.BRA)]
_KET_FIRST = [(side, axis) for side in (Side.KET, Side.BRA) for axis in (2, 1, 0)]
_BRA_FIRST = [(side, axis) for side in (Side.BRA, Side.KET) for axis in (0, 1, 2)]

# A vertex that nothing else needs costs about this many terms, with those behind it.
_NEW_VERTEX_COST = 3


AxisRule = Callable[[Vertex, list[Step]], Step]
PLUGIN_RULES: dict[str, AxisRule] = {}


def rule_names() -> list[str]:
    return [*get_args(Rule), *PLUGIN_RULES]


def axis_rule(name: str) -> Callable[[AxisRule], AxisRule]:
    """Register a function that picks one of the steps to a vertex, for `lower-axis-priority`."""
    if not isinstance(name, str) or name in get_args(Rule):
        raise PipelineError('an axis rule needs a name of its own, as in @axis_rule("mine")')

    def register(rule: AxisRule) -> AxisRule:
        PLUGIN_RULES[name] = rule
        return rule

    return register


def plan_vrr(
    outputs: Sequence[Vertex], rule: str, traceless: Collection[Side], lone: Collection[Side] = ()
) -> Plan:
    def plan(order: list[_Direction], cost: Callable[[Step, set[Vertex]], int]) -> Plan:
        def cheapest(_: Vertex, steps: list[Step], needed: set[Vertex]) -> Step:
            return min(steps, key=lambda step: cost(step, needed))

        return _plan(outputs, order, cheapest, traceless, lone)

    def chosen(vertex: Vertex, steps: list[Step], _: set[Vertex]) -> Step:
        if (step := PLUGIN_RULES[rule](vertex, list(steps))) not in steps:
            raise FaultyPassError(f"axis rule {rule} must return one of the steps that it is given")
        return step

    if rule in PLUGIN_RULES:
        return _plan(outputs, _AXIS_FIRST, chosen, traceless, lone)
    if rule == "reuse":
        orders = (_KET_FIRST, _BRA_FIRST, _AXIS_FIRST)
        return min((plan(order, _terms_and_new_vertices) for order in orders), key=_term_count)
    if rule == "min-terms":
        return plan(_KET_FIRST, lambda step, _: len(step.terms))
    orders_by_rule = {"paper": _AXIS_FIRST, "ket-first": _KET_FIRST, "conventional": _BRA_FIRST}
    return plan(orders_by_rule[rule], lambda *_: 0)


def _terms_and_new_vertices(step: Step, needed: set[Vertex]) -> int:
    new = sum(term.operand not in needed for term in step.terms)
    return len(step.terms) + _NEW_VERTEX_COST * new


def _term_count(plan: Plan) -> int:
    return sum(len(step.terms) for step in plan.values() if step)


def _plan(
    outputs: Iterable[Vertex],
    order: list[_Direction],
    choose: Callable[[Vertex, list[Step], set[Vertex]], Step],
    traceless: Collection[Side],
    lone: Collection[Side],
) -> Plan:
    """Walk down from the outputs, offering the steps to each vertex in this order."""
    needed = set(outputs)
    levels: dict[int, list[Vertex]] = defaultdict(list)
    for vertex in needed:
        levels[vertex.level].append(vertex)
    plan: Plan = {}
    for level in range(max(levels), -1, -1):
        # Vertices with the least choice go first, so the others can reuse their operands.
        for vertex in sorted(levels[level], key=lambda v: (-(v.e + v.f).count(0), v)):
            steps = [
                Step(side, axis, vrr_terms(vertex, side, axis, side in traceless, side in lone))
                for side, axis in order
                if vertex.powers(side)[axis]
            ]
            step = plan[vertex] = choose(vertex, steps, needed) if steps else None
            for _, _, operand in step.terms if step else ():
                assert isinstance(operand, Vertex)
                if operand not in needed:
                    needed.add(operand)
                    levels[operand.level].append(operand)
    return plan
