"""What ptxas makes of the generated source."""

import pytest

from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.dialects.eri.shells import Quartet, canonical_quartets
from rcgc.workbench.measure import measure


def figures(name, pipeline="default", arch="sm_80"):
    return measure([(Quartet(*map(int, name)), pipeline)], "cuda", find_nvcc(arch))[0].figures


def check_spills(name):
    found = figures(name)
    assert found["spills"] == 0 or sum(map(int, name)) > 8
    assert max(found["spill_stores"], found["stack_bytes"]) <= 1024
    assert 0 < found["registers"] <= 255 and found["shared_bytes"] <= 48 * 1024


@pytest.mark.parametrize("name", ["1110", "2111", "2222", "4310", "4431"])
def test_spills(name):
    check_spills(name)


@pytest.mark.sweep
@pytest.mark.parametrize("name", [quartet.name for quartet in canonical_quartets(4)])
def test_spills_of_every_class(name):
    check_spills(name)


def test_spills_are_seen_where_they_happen():
    assert figures("2111", "paper")["spills"] > 1000


@pytest.mark.parametrize("arch", ["sm_75", "sm_90", "sm_120"])
@pytest.mark.parametrize("name", ["2110", "2121", "3231"])
def test_other_architectures(name, arch):
    assert figures(name, arch=arch)["registers"]
