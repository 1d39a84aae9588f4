import numpy as np
import pytest

from arviz_nksd.core.draws.sample import Sample


@pytest.mark.parametrize(
    ("chains", "is_view"),
    [([0, 1, 2, 3], True), ([1, 2], True), ([3], True), ([0, 2], False), ([2, 1], False)],
)
def test_chains_that_follow_each_other_are_not_copied(chains, is_view, rng):
    x = rng.normal(size=(4, 10, 3))
    kept = Sample(x, -x, np.zeros((4, 10), int)).chains(np.array(chains))
    np.testing.assert_array_equal(kept.draws, x[chains])
    np.testing.assert_array_equal(kept.scores, -x[chains])
    assert np.shares_memory(kept.draws, x) == is_view
