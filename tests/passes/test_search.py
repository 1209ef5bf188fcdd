"""Bounds and search, against trying every order."""

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcgc
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.passes.analyses import bounds
from rcgc.passes.analyses.bounds import lower_bound
from rcgc.passes.analyses.dag import Dag
from rcgc.passes.analyses.exact_search import optimal_order
from rcgc.passes.manager.pipelines import compile_class
from rcgc.testing import assert_preserves_numbers


@st.composite
def small_graphs(draw):
    size = draw(st.integers(1, 8))
    return [
        sorted(draw(st.sets(st.integers(0, n - 1), max_size=3))) if n else [] for n in range(size)
    ]


def peak_by_definition(graph, order):
    prefixes = (set(order[: end + 1]) for end in range(len(order)))
    return max(sum(not set(graph.succ[node]) <= done for node in done) for done in prefixes)


@given(small_graphs())
def test_against_every_order(inputs):
    graph = nx.DiGraph(dict(enumerate(inputs))).reverse()
    best = min(peak_by_definition(graph, order) for order in nx.all_topological_sorts(graph))
    dag = Dag.from_inputs(inputs)
    order, is_optimal = optimal_order(dag, list(range(len(inputs))))
    assert is_optimal and peak_by_definition(graph, order) == best >= lower_bound(dag)


@pytest.mark.parametrize("rule", ["paper", "min-terms"])
@pytest.mark.parametrize("name", ["1000", "1010", "1100", "2000", "2010", "1110"])
def test_search_is_optimal_where_the_optimum_is_known(name, rule):
    lowering = f"lower-axis-priority{{rule={rule}}}"
    module = compile_class(KernelClass.from_name(name), True, lowering, "c")
    dag = Dag.of(kernels_in(module)[0].contract.blocks[0])
    order, is_optimal = optimal_order(dag, list(range(len(dag.inputs))))
    found = rcgc.compile_quartet(map(int, name), "c", f"{lowering},schedule-search").stats
    assert is_optimal and lower_bound(dag) <= found["peak_live"] == dag.peak(order)


@pytest.mark.parametrize("seed", [0, 1])
def test_search_is_no_worse_than_its_start(seed):
    def peak(pipeline):
        return rcgc.compile_quartet((2, 1, 1, 1), "c", pipeline).stats["peak_live"]

    lowering, search = (
        "lower-axis-priority{rule=reuse}",
        f"schedule-search{{seed={seed} moves=5000}}",
    )
    starts = ["schedule-dsa", "schedule-dsa{direction=backward}", "schedule-axis-major"]
    assert peak(f"{lowering},{search}") <= min(peak(f"{lowering},{start}") for start in starts)
    assert_preserves_numbers((2, 1, 1, 1), f"{lowering},{search}", kind="plain")


def remark(capsys, name, options=""):
    pipeline = f"lower-axis-priority,schedule-optimal{options}"
    peak = rcgc.compile_quartet(map(int, name), "c", pipeline).stats["peak_live"]
    return peak, capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "optimum"), [("2110", 13), pytest.param("1111", 14, marks=pytest.mark.sweep)]
)
def test_a_proof(name, optimum, capsys):
    peak, said = remark(capsys, name)
    assert peak == optimum and f"peak {optimum}, proved optimal" in said


def test_a_budget_that_is_too_small_proves_nothing(capsys):
    peak, said = remark(capsys, "1111", "{states=1000}")
    bound = int(said.split("at least")[1])
    assert "not proved in 1,000 states" in said and 8 <= bound <= 14 <= peak


@given(small_graphs())
def test_each_bound_on_its_own(inputs):
    dag = Dag.from_inputs(inputs)
    best = dag.peak(optimal_order(dag, list(range(len(inputs))))[0])
    assert max(bounds._by_cuts(dag), bounds._by_merging(dag)) <= best
