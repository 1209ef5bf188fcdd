"""The steps that take one side of a tensor from one form to another."""

from functools import cache
from typing import Literal, NamedTuple

from rcgc.dialects.eri.layouts import Product, ShellPair, Span, positions
from rcgc.dialects.eri.shells import Harmonic
from rcgc.dialects.eri.terms import cart2sph_terms, derivative_terms, hrr_terms
from rcgc.dialects.labels import Term


class SweepStep(NamedTuple):
    kind: Literal["read", "hrr", "derivative", "cart2sph"]
    along: int
    """The axis of an HRR step, or the shell of a transform."""
    terms: list[Term]


@cache
def plan_sweep(source: Span | ShellPair, target: Span | ShellPair) -> dict[Product, SweepStep]:
    """Every node that the target needs, each after its operands."""
    available = positions(source)
    sample = next(iter(available))
    plan: dict[Product, SweepStep] = {}

    def choose(product: Product) -> SweepStep:
        if product in available:
            return SweepStep("read", 0, [])
        for index in (0, 1):
            if isinstance(product[index], Harmonic) and not isinstance(sample[index], Harmonic):
                return SweepStep("cart2sph", index, cart2sph_terms(product, index))
        if product.is_derivative:
            return SweepStep("derivative", 0, derivative_terms(product))
        # Emptying the rarest axis first leaves pure powers of b, which most components share.
        axis = min((power, -axis) for axis, power in enumerate(product.second) if power)[1]
        return SweepStep("hrr", -axis, hrr_terms(product, -axis))

    def visit(product: Product) -> None:
        if product not in plan:
            step = choose(product)
            for term in step.terms:
                assert isinstance(term.operand, Product)
                visit(term.operand)
            plan[product] = step

    for product in positions(target):
        visit(product)
    return plan
