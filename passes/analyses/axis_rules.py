"""Rules that choose the step by which each VRR vertex is reached."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache, lru_cache
from typing import Literal, NamedTuple, get_args

from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.terms import Vertex, vrr_terms
from rcgc.dialects.errors import FaultyPassError, PipelineError
from rcgc.dialects.labels import Term
from rcgc.passes.analyses.cheapest_steps import StepSearch

Rule = Literal["paper", "ket-first", "conventional", "min-terms", "reuse", "cheapest"]


class Step(NamedTuple):
    side: Side
    axis: int
    terms: list[Term]


Plan = dict[Vertex, Step | None]
"""The step to every vertex that is needed. A Boys value has none."""

_Direction = tuple[Side, int]
_StepsTo = Callable[[Vertex], dict[_Direction, Step]]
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
    planner = _planned if rule in PLUGIN_RULES else _planned_once
    return planner(tuple(outputs), rule, frozenset(traceless), frozenset(lone))


def _planned(
    outputs: tuple[Vertex, ...], rule: str, traceless: frozenset[Side], lone: frozenset[Side]
) -> Plan:
    @cache
    def steps_to(vertex: Vertex) -> dict[_Direction, Step]:
        return {
            (side, axis): Step(
                side, axis, vrr_terms(vertex, side, axis, side in traceless, side in lone)
            )
            for side, axis in _KET_FIRST
            if vertex.powers(side)[axis]
        }

    def plan(order: list[_Direction], cost: Callable[[Step, set[Vertex]], int]) -> Plan:
        def cheapest(_: Vertex, steps: list[Step], needed: set[Vertex]) -> Step:
            return min(steps, key=lambda step: cost(step, needed))

        return _plan(outputs, order, cheapest, steps_to)

    def chosen(vertex: Vertex, steps: list[Step], _: set[Vertex]) -> Step:
        if (step := PLUGIN_RULES[rule](vertex, list(steps))) not in steps:
            raise FaultyPassError(f"axis rule {rule} must return one of the steps that it is given")
        return step

    if rule in PLUGIN_RULES:
        return _plan(outputs, _AXIS_FIRST, chosen, steps_to)
    reusing = (
        plan(order, _terms_and_new_vertices) for order in (_KET_FIRST, _BRA_FIRST, _AXIS_FIRST)
    )
    if rule == "reuse":
        return min(reusing, key=_term_count)
    if rule == "cheapest":
        numbers = _searched(outputs, [*reusing, plan(_KET_FIRST, lambda *_: 0)], steps_to)
        return _plan(outputs, _KET_FIRST, lambda v, steps, _: steps[numbers[v]], steps_to)
    if rule == "min-terms":
        return plan(_KET_FIRST, lambda step, _: len(step.terms))
    orders_by_rule = {"paper": _AXIS_FIRST, "ket-first": _KET_FIRST, "conventional": _BRA_FIRST}
    return plan(orders_by_rule[rule], lambda *_: 0)


# A class comes again in FP32.
_planned_once = lru_cache(maxsize=64)(_planned)


def _searched(
    outputs: Sequence[Vertex], plans: list[Plan], steps_to: _StepsTo
) -> dict[Vertex, int]:
    search = StepSearch(lambda vertex: [step.terms for step in steps_to(vertex).values()])
    starts = (
        {v: [*steps_to(v)].index((step.side, step.axis)) for v, step in plan.items() if step}
        for plan in plans
    )
    return search.best(outputs, starts)


def _terms_and_new_vertices(step: Step, needed: set[Vertex]) -> int:
    new = sum(term.operand not in needed for term in step.terms)
    return len(step.terms) + _NEW_VERTEX_COST * new


def _term_count(plan: Plan) -> int:
    return sum(len(step.terms) for step in plan.values() if step)


def _plan(
    outputs: Iterable[Vertex],
    order: list[_Direction],
    choose: Callable[[Vertex, list[Step], set[Vertex]], Step],
    steps_to: _StepsTo,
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
            possible = steps_to(vertex)
            steps = [possible[direction] for direction in order if direction in possible]
            step = plan[vertex] = choose(vertex, steps, needed) if steps else None
            for _, _, operand in step.terms if step else ():
                assert isinstance(operand, Vertex)
                if operand not in needed:
                    needed.add(operand)
                    levels[operand.level].append(operand)
    return plan
