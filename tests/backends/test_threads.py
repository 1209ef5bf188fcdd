"""Sharing Python's own work among the pool's threads."""

import numpy as np
import pytest

from rcgc.backends.cpu.threads import parallel_sum, shrinking_slices


@pytest.mark.parametrize("threads", [1, 2, 7, 128])
@pytest.mark.parametrize("length", [0, 1, 5, 451, 53_000])
def test_shrinking_slices_cover_everything_once(length, threads):
    parts = [range(length)[each] for each in shrinking_slices(length, threads)]
    assert [place for part in parts for place in part] == list(range(length))
    sizes = list(map(len, parts))
    assert sizes == sorted(sizes, reverse=True) and all(sizes)
    if threads == 1:
        assert len(parts) <= 1
    elif parts:
        assert sizes[-1] <= max(1, length / threads / 10)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_parallel_sum_has_every_digit_of_its_terms(threads):
    terms = [np.float32([2**30, n]) if n % 2 else np.float32([1, n]) for n in range(200)]
    total = parallel_sum(lambda term: term, terms, threads)
    assert total.tolist() == [100 * 2**30 + 100, 19_900]
