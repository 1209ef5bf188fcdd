"""The one check of a whole kernel: its structure, consumers, sizes and numbers."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from xdsl.dialects.builtin import ModuleOp, f32
from xdsl.ir import Operation, SSAValue
from xdsl.passes import ModulePass

from rcgc.backends.interpreter.arithmetic import FLOATS, PRIME, RESIDUES, Floats, Singles
from rcgc.backends.interpreter.boys import boys_problem
from rcgc.backends.interpreter.culprit import described, errors_in, first_wrong_op
from rcgc.backends.interpreter.digestion import digestion_problem
from rcgc.backends.interpreter.equivalence import (
    COINCIDING_SHELLS,
    GENERIC_SHELLS,
    GENERIC_TOLERANCE,
    SCALED_SHELLS,
    worst_difference,
)
from rcgc.backends.interpreter.evaluate import by_shells
from rcgc.backends.interpreter.gradient import kernel_values, reference_gradient, tried_density
from rcgc.backends.interpreter.graphs import evaluate_function
from rcgc.backends.interpreter.primitives import (
    Gaussian,
    Primitives,
    RandomResidues,
    with_constants,
)
from rcgc.backends.interpreter.reference import reference_block
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.dialects.errors import FaultyPassError
from rcgc.dialects.function import FunctionOp
from rcgc.dialects.own_factors import FactorsOp
from rcgc.dialects.units import Unit, units_in
from rcgc.passes.analyses.graph import nodes_of
from rcgc.passes.differentiate import DifferentiatePass
from rcgc.passes.manager.parsing import Pipeline
from rcgc.passes.manager.pipelines import finish_lowering, is_builtin, run_pipeline

MODES = {"float": FLOATS, "exact": RESIDUES}

# Real exponents and distances take a kernel's values this far from those of `GENERIC_SHELLS`.
_KERNEL_SINGLES = Singles(headroom=2.0**64)
_SINGLE_TOLERANCE = 1e-5

_UNINTERPRETABLE = (
    LookupError,
    ValueError,
    TypeError,
    AssertionError,
    AttributeError,
    ArithmeticError,
)


def _interface(unit: Unit) -> dict[str, Any]:
    """All that the code around a kernel relies on."""
    if isinstance(unit, FunctionOp):
        return {"inputs": unit.inputs, "number of outputs": unit.output_count}
    consumers = sorted(op.name for op in unit.consumers)
    block = f"<{layout_of(unit.integrals)}>" if consumers else None
    centres = 4 - len(unit.lone_sides)
    return {"consumers": " and ".join(consumers) or "none", "block": block, "centres": centres}


def _primitives(
    kernel: KernelOp, numbers: Floats, shells: Sequence[Gaussian] = GENERIC_SHELLS
) -> Primitives:
    if numbers is RESIDUES:
        return RandomResidues(kernel.lone_sides)
    return Primitives(with_constants(shells, kernel.lone_sides), 0, numbers)


def _values(unit: Unit, numbers: Floats, nodes: dict[SSAValue, Any] | None = None) -> np.ndarray:
    """`nodes` receives the values of a function's nodes."""
    if isinstance(unit, KernelOp):
        return kernel_values(unit, _primitives(unit, numbers))
    rng, constants = np.random.default_rng(0), unit.inputs[1]
    inputs = {name: numbers.random(rng, 3) for name in unit.factors.inputs}
    inputs |= {name: inputs[name][0] for name in constants}
    return evaluate_function(unit, inputs, numbers, nodes)


def _reference(kernel: KernelOp, primitives: Primitives) -> np.ndarray:
    if kernel.is_reversed:
        return reference_gradient(kernel, primitives, tried_density(kernel, primitives.numbers))
    layout = layout_of(kernel.integrals)
    return by_shells(reference_block(layout, primitives), layout)


def _expected_values(unit: Unit, numbers: Floats) -> np.ndarray:
    if isinstance(unit, FunctionOp):
        return _values(unit, numbers)
    return _reference(unit, _primitives(unit, numbers))


def _adds_or_divides(kernel: KernelOp) -> bool:
    """In a factor of a pass's own. Products that are right at one point are right at all."""
    stages = (kernel.contract, kernel.contract.whole_vrr, *kernel.transforms)
    owners = (op for op in stages if isinstance(op, FactorsOp))
    return any(set("+-/") & set(formula) for op in owners for formula in op.own_formulas.values())


def _wrong_node(function: FunctionOp, original: FunctionOp, numbers: Floats) -> Operation | None:
    before: dict[SSAValue, Any] = {}
    now: dict[SSAValue, Any] = {}
    _values(original, numbers, before), _values(function, numbers, now)
    for own, its in zip(function.blocks, original.blocks, strict=False):
        known = {node.label: before[node.result] for node in nodes_of(its)}
        expected = {node: known[node.label] for node in nodes_of(own) if node.label in known}
        for op in errors_in(now, expected, GENERIC_TOLERANCE):
            return op
    return None


def _naming(find: Callable[[], Operation | None]) -> str:
    """A pass may have made labels that no recurrence knows."""
    try:
        return f"; {described(op)}" if (op := find()) is not None else ""
    except (*_UNINTERPRETABLE, StopIteration, RecursionError):
        return ""


def _difference_in_single(unit: Unit, expected: np.ndarray) -> str | None:
    if isinstance(unit, FunctionOp):
        # A family's own conditioning is unknown, so only a loss of most digits counts.
        numbers, tolerance = Singles(), _SINGLE_TOLERANCE**0.5
    else:
        # Past (dd|dd), each four further units of l cost about a digit.
        excess = max(0, unit.kernel_class.order - 8)
        numbers, tolerance = _KERNEL_SINGLES, _SINGLE_TOLERANCE * 10 ** (excess / 4)
    difference = worst_difference(expected, _values(unit, numbers), 0, tolerance)
    if difference and isinstance(unit, KernelOp):
        difference += _naming(lambda: first_wrong_op(unit, _primitives(unit, numbers), tolerance))
    return difference


class ModuleCheck:
    """What a module must still compute after any pass.

    For integrals that is an independent reference, and for a function what it gave at the start.
    """

    def __init__(
        self, module: ModuleOp, modes: Collection[str] = MODES, tolerance: float | None = None
    ) -> None:
        self._modes, self._tolerance = modes, tolerance
        self._expect(module)

    def _expect(self, module: ModuleOp) -> None:
        self._expected = [
            (_interface(unit), {mode: _expected_values(unit, MODES[mode]) for mode in self._modes})
            for unit in units_in(module)
        ]
        self._functions = [
            u.clone() if isinstance(u, FunctionOp) else None for u in units_in(module)
        ]

    def after(self, each: ModulePass, module: ModuleOp) -> None:
        """Only `differentiate` is meant to change what a kernel computes."""
        if isinstance(each, DifferentiatePass):
            self._expect(module)
        if problem := self.problem(module):
            raise FaultyPassError(f"pass {each.name} {problem}")

    def at_start(self, module: ModuleOp) -> None:
        if problem := self.problem(module):
            raise FaultyPassError(
                f"before any pass, the input or a recurrence itself has {problem}"
            )

    def problem(self, module: ModuleOp) -> str | None:
        units = units_in(module)
        if len(units) != len(self._expected):
            return "changed the number of kernels"
        try:
            with np.errstate(all="ignore"):
                return next(filter(None, map(self._problem_of, range(len(units)), units)), None)
        except _UNINTERPRETABLE:
            return "made IR that cannot be interpreted"

    def _problem_of(self, number: int, unit: Unit) -> str | None:
        interface, values = self._expected[number]
        for name, found in _interface(unit).items():
            if found != interface.get(name):
                return f"changed the {name} from {interface.get(name)} to {found}"
        for mode, expected in values.items():
            if difference := self._difference(unit, expected, _values(unit, MODES[mode])):
                what = "integrals" if isinstance(unit, KernelOp) else "outputs"
                what = "gradient" if getattr(unit, "is_reversed", False) else what
                culprit = _naming(partial(self._culprit, number, unit, MODES[mode]))
                return f"changed the {what}: {difference}{culprit}"
        is_single = "float" in values and unit.element == f32
        if is_single and (difference := _difference_in_single(unit, values["float"])):
            return f"made code that is wrong in FP32: {difference}"
        if problem := self._problem_beyond_the_recurrences(unit):
            return problem
        if isinstance(unit, KernelOp) and _adds_or_divides(unit):
            return self._problem_with_special_shells(unit)
        return None

    def _problem_beyond_the_recurrences(self, unit: Unit) -> str | None:
        """The recurrences hold for any Boys values and any use of the block, so these go apart."""
        function, is_single = unit.boys_function, unit.element == f32
        if function is not None and (problem := boys_problem(function, is_single, self._tolerance)):
            return f"made a wrong Boys function: {problem}"
        digests = unit.nesting if isinstance(unit, KernelOp) else []
        for digest, mode in product(digests, self._modes):
            tolerance = self._tolerance_for(unit)
            if digest.nests and (problem := digestion_problem(digest, MODES[mode], tolerance)):
                return f"made a wrong digestion: {problem}"
        return None

    def _culprit(self, number: int, unit: Unit, numbers: Floats) -> Operation | None:
        if isinstance(unit, KernelOp):
            return first_wrong_op(unit, _primitives(unit, numbers), self._tolerance_for(unit))
        original = self._functions[number]
        return _wrong_node(unit, original, numbers) if original else None

    def _problem_with_special_shells(self, kernel: KernelOp) -> str | None:
        tolerance = self._tolerance_for(kernel)
        for where, shells in (COINCIDING_SHELLS | SCALED_SHELLS).items():
            primitives = _primitives(kernel, FLOATS, shells)
            # Symmetry can make the whole block vanish.
            floor = tolerance * abs(primitives.boys(0).sum()) * (where in COINCIDING_SHELLS)
            expected, found = _reference(kernel, primitives), kernel_values(kernel, primitives)
            if difference := worst_difference(expected, found, floor, tolerance):
                culprit = _naming(partial(first_wrong_op, kernel, primitives, tolerance))
                return f"made code that is wrong where {where}: {difference}{culprit}"
        return None

    def _tolerance_for(self, unit: Unit) -> float:
        # Past (gg|gg), each two further units of l cost about a digit.
        excess = max(0, unit.kernel_class.order - 16) if isinstance(unit, KernelOp) else 0
        usual = GENERIC_TOLERANCE * 10 ** (excess / 2)
        return usual if self._tolerance is None else self._tolerance

    def _difference(self, unit: Unit, expected: np.ndarray, found: np.ndarray) -> str | None:
        if expected.dtype != object or expected.shape != found.shape:
            return worst_difference(expected, found, 0, self._tolerance_for(unit))
        for index in np.argwhere((expected - found) % PRIME != 0):
            return f"element {tuple(index.tolist())} is another in exact arithmetic"
        return None


def run_checked(
    module: ModuleOp,
    pipeline: Pipeline,
    target: str,
    every_pass: bool = False,
    check: ModuleCheck | None = None,
) -> None:
    """Runs and finishes a pipeline, and names a pass that breaks the module.

    rcgc's own passes are checked together at the end, unless `every_pass`.
    """
    check, unchecked = check or ModuleCheck(module), list[str]()

    def after(each: ModulePass) -> None:
        unchecked.append(each.name)
        if every_pass or not is_builtin(each) or isinstance(each, DifferentiatePass):
            check.after(each, module)
            unchecked.clear()

    if every_pass:
        check.at_start(module)
    run_pipeline(module, pipeline, target, after)
    finish_lowering(module, target, after)
    if problem := check.problem(module):
        raise FaultyPassError(f"one of {', '.join(unchecked) or 'the earlier passes'} {problem}")
