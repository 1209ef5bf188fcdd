"""Published figures, and passes out of order."""

from itertools import permutations

import pytest

import rcgc
from rcgc.passes.manager.named import PAPER
from rcgc.testing import assert_preserves_numbers


def stats(quartet, pipeline):
    return rcgc.compile_quartet(quartet, "c", pipeline).stats


@pytest.mark.parametrize(
    ("quartet", "nodes", "accumulators", "axis_major", "dsa"),
    [
        ((1, 1, 1, 1), 176, 81, 16, 67),
        ((2, 2, 1, 1), 718, 279, 31, 271),
        ((2, 2, 2, 2), 2885, 961, 67, 845),
    ],
)
def test_graph_size_and_peak_liveness(quartet, nodes, accumulators, axis_major, dsa):
    found = stats(quartet, "lower-axis-priority{rule=paper},schedule-axis-major")
    assert (found["vrr_nodes"], found["accumulators"]) == (nodes, accumulators)
    assert found["peak_live"] == axis_major
    assert stats(quartet, "lower-axis-priority,schedule-dsa")["peak_live"] == dsa
    backward = stats(quartet, "lower-axis-priority,schedule-dsa{direction=backward}")["peak_live"]
    assert axis_major < backward < dsa / 2


def test_dddd_packs_into_the_papers_slots():
    found = stats((2, 2, 2, 2), "paper")
    assert found["tier"] == 2
    assert 961 < found["slots"] <= 1865 < found["slots_unpacked"]


def test_fusion_saves_work():
    unfused, fused = stats((2, 2, 2, 2), "lower-hrr"), stats((2, 2, 2, 2), "fuse-spherical")
    assert fused["contracted_flops"] < unfused["contracted_flops"]


def test_any_order_works_or_says_what_comes_first():
    working = 0
    for order in permutations(PAPER.replace("{policy=paper}", "{policy=tier2}").split(",")):
        try:
            assert_preserves_numbers((2, 0, 1, 0), ",".join(order), target="c", kind="plain")
            working += 1
        except AssertionError as refusal:
            assert isinstance(refusal.__cause__, rcgc.Error)
            assert " before " in str(refusal)
    assert 1 < working < 120


def test_unrolling_is_refused_past_its_limit():
    with pytest.raises(rcgc.Error, match="use factorize-vrr"):
        stats((5, 5, 5, 5), "paper")


@pytest.mark.parametrize("quartet", [(1, 1, 1), (-1, 0, 0, 0), (7, 0, 0, 0), (1.5, 0, 0, 0), None])
def test_bad_quartets(quartet):
    with pytest.raises(rcgc.Error, match=r"quartet|angular momentum"):
        rcgc.compile_quartet(quartet, "c")
