"""Hypothesis strategies and an equivalence check, for testing passes. Needs `rcgc[testing]`.

@settings(deadline=None)
@given(quartets(), geometries(), pipelines())
def test_my_pass(quartet, shells, before):
    assert_preserves_numbers(quartet, [before, MyPass()], shells)
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import get_args

import numpy as np
from hypothesis import strategies as st
from xdsl.passes import ModulePass

from rcgc.backends.interpreter import Gaussian, evaluate
from rcgc.backends.interpreter.check import ModuleCheck
from rcgc.backends.interpreter.equivalence import GENERIC_SHELLS, worst_difference
from rcgc.backends.interpreter.gradient import observed
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.errors import PipelineError
from rcgc.passes.analyses.axis_rules import Rule
from rcgc.passes.differentiate import DifferentiatePass
from rcgc.passes.manager.parsing import Pipeline, passes_for
from rcgc.passes.manager.pipelines import run_passes
from rcgc.passes.manager.tables import is_table
from rcgc.workbench.cases import Case, target_named
from rcgc.workbench.gate import first_fault
from rcgc.workbench.kinds import CHECKED_KINDS, PLAIN, Kind
from rcgc.workbench.repeating import check_repeatable

__all__ = ["assert_preserves_numbers", "geometries", "kinds", "pipelines", "quartets"]


def quartets(max_l: int = 3, max_total: int = 6) -> st.SearchStrategy[tuple[int, ...]]:
    """Classes in any order of shells, whose angular momenta add up to at most `max_total`."""
    every = [tuple(map(int, q)) for q in np.ndindex(*[max_l + 1] * 4) if sum(q) <= max_total]
    return st.sampled_from(sorted(every, key=sum))


@st.composite
def _gaussians(draw: st.DrawFn) -> Gaussian:
    centre = draw(st.tuples(*[st.floats(-1.5, 1.5)] * 3))
    powers = draw(st.lists(st.floats(-1, 1), min_size=1, max_size=2))
    return Gaussian(
        centre, [10**power for power in powers], [draw(st.floats(0.2, 2)) for _ in powers]
    )


def geometries() -> st.SearchStrategy[tuple[Gaussian, ...]]:
    """Four contracted shells: centres, which may coincide, exponents and coefficients."""
    return st.tuples(*[_gaussians()] * 4)


def _option(name: str, option: str, values: Iterable[object]) -> st.SearchStrategy[str]:
    return st.sampled_from([f"{name}{{{option}={value}}}" for value in values])


def _factoring_passes() -> st.SearchStrategy[str]:
    options = st.sampled_from([0, 30]), st.sampled_from(["cheapest", "none", "bra", "ket"])
    return st.builds("factorize-vrr{{above={} raised={}}}".format, *options)


def _boys_passes() -> st.SearchStrategy[str]:
    forms = st.sampled_from(["horner", "estrin"]), st.integers(4, 7), st.integers(1, 2)
    return st.builds("lower-boys{{scheme={} degree={} stages={}}}".format, *forms)


def _digest_passes() -> st.SearchStrategy[str]:
    walks, orders = st.sampled_from(["contraction", "pairing", "matrix"]), st.permutations("ijkl")
    text = "lower-digest{{walk={} order={} blocks={},{},{},{}}}"
    return st.builds(text.format, walks, orders.map("".join), *[st.integers(0, 3)] * 4)


@st.composite
def pipelines(draw: st.DrawFn, complete: bool = True) -> str:
    """Legal pipelines. Unless `complete`, they stop with a VRR graph and unlowered HRR stages."""
    schedulers = _option("schedule-dsa", "direction", ["forward", "backward"]) | st.sampled_from(
        ["schedule-axis-major", "schedule-depth-first", "schedule-dsa{graphs=all}", "cse", "dce"]
    )
    vrr = draw(st.lists(st.just("drop-traces"), max_size=1))
    if complete:
        vrr += draw(st.lists(_factoring_passes(), max_size=1))
        vrr += draw(st.lists(_option("regroup-tiles", "outputs", [1, 3, 9]), max_size=1))
        vrr += draw(st.lists(st.just("split-table"), max_size=1))
    vrr.append(draw(_option("lower-axis-priority", "rule", get_args(Rule))))
    vrr += draw(st.lists(schedulers | _option("split-contract", "budget", [12, 72]), max_size=2))
    if complete:
        rewrites = ["hoist-factors{users=1}", "hoist-factors", "rematerialize{gap=3 terms=5}"]
        rewrites.append("share-products{users=2}")
        vrr += draw(st.lists(st.sampled_from(rewrites), max_size=2))
    stages = draw(st.lists(st.sampled_from(["fuse-spherical", "reorder-hrr"]), max_size=2))
    if complete:
        stages += draw(
            st.lists(st.just("lower-hrr") | _option("split-sweeps", "budget", [6, 72]), max_size=1)
        )
    ends = draw(st.lists(_boys_passes() | _digest_passes(), max_size=2 * complete))
    # The chains are independent, so any interleaving of them is legal.
    turns = draw(st.permutations([0] * len(vrr) + [1] * len(stages) + [2] * len(ends)))
    passes = [(vrr, stages, ends)[turn].pop(0) for turn in turns]
    if complete and draw(st.booleans()):
        policies = ["pressure", "shared", "model", "paper", "tier1", "tier2"]
        passes += [draw(_option("legalize-tier", "policy", policies)), "allocate-slots"]
    return ",".join(passes)


def kinds() -> st.SearchStrategy[str]:
    """The names of the kinds of kernel that are cheap enough for any class."""
    return st.sampled_from(
        [str(kind) for kind, most in CHECKED_KINDS.items() if not most or most > 3]
    )


def assert_preserves_numbers(
    quartet: Iterable[int],
    pipeline: str | ModulePass | Sequence[str | ModulePass],
    shells: Sequence[Gaussian] = GENERIC_SHELLS,
    verify: bool = True,
    *,
    target: str | None = None,
    kind: str | None = None,
) -> None:
    """Raise `AssertionError`, naming the first pass that fails or changes the integrals.

    `pipeline` is text, a pass object, or a list of those. `verify` runs the verifier.
    The check is that of `--verify-numerics=both`, and then the integrals over `shells`.
    It covers both targets and every kind of kernel, unless `target` or `kind` names one.
    """
    parts = (pipeline,) if isinstance(pipeline, str | ModulePass) else tuple(pipeline)
    named = Kind.named(kind or "plain")
    case = Case(Quartet.of(quartet), _as_text(parts), target_named(target or "c"), named)
    _check_each_pass(case, shells, verify)
    try:
        check_repeatable(case)
    except PipelineError as error:
        raise AssertionError(str(error)) from error
    others = (case.on_targets() if kind else case.relatives())[1:]
    if fault := first_fault(each for each in others if not target or each.target == case.target):
        raise AssertionError(str(fault[1])) from fault[1]


def _as_text(parts: tuple[str | ModulePass, ...]) -> Pipeline:
    """Where it can be, since another process can then run it too."""
    if not all(isinstance(part, str) for part in parts) or any(map(is_table, map(str, parts))):
        return parts
    return ",".join(filter(None, map(str, parts)))


def _check_each_pass(case: Case, shells: Sequence[Gaussian], verify: bool) -> None:
    module = case.module()
    check = ModuleCheck(module)
    expected = observed(kernels_in(module)[0], shells)
    # Symmetry can make a whole block vanish. Rounding is then relative to the Cartesian terms.
    s_class = replace(case, quartet=Quartet(0, 0, 0, 0), kind=PLAIN)
    floor = 1e-12 * abs(evaluate(kernels_in(s_class.module())[0], shells).item())

    @contextmanager
    def checking(each: ModulePass) -> Iterator[None]:
        nonlocal expected
        yield
        check.after(each, module)
        with np.errstate(all="ignore"):
            found = observed(kernels_in(module)[0], shells)
        if isinstance(each, DifferentiatePass):
            expected = found
        if difference := worst_difference(expected, found, floor):
            raise AssertionError(f"in {case}: pass {each.name} changed the integrals: {difference}")

    passes = passes_for(module, case.pipeline, case.target)
    try:
        run_passes(module, passes, lambda each: verify, checking)
    except PipelineError as error:
        raise AssertionError(f"in {case}: {error}") from error
