import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pwl_numba.core.bisection import first_true


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5), st.sampled_from([1, 900]))
def test_any_float_is_found(targets, copies):
    targets = np.repeat(targets, copies)
    ends = np.full(targets.size, np.inf)
    assert np.array_equal(first_true(lambda x: x >= targets, -ends, ends), targets)


def test_the_ends():
    low, high = np.array([1.0, 1, 2]), np.array([3.0, 3, 2])
    assert first_true(lambda x: x >= [0, 9, 0], low, high).tolist() == [1, 3, 2]
