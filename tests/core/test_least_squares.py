import numpy as np
import pytest
from pytest import approx
from scipy import optimize

from pwl_numba.core import least_squares


@pytest.mark.parametrize("stops_at", [None, [0, 0, 0], [0.3, 0, 0.8], [0.6, 0.1, 0.8]])
def test_the_minimum_is_reached_wherever_scipy_stops(stops_at, monkeypatch):
    if stops_at:
        monkeypatch.setattr(optimize, "nnls", lambda *_, **__: (np.array(stops_at, float), 0.0))
    found = least_squares.non_negative(np.eye(3), np.array([0.6, -0.5, 0.8]), 30)
    assert found == approx([0.6, 0, 0.8], abs=1e-14)
