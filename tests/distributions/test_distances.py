import numpy as np
import pytest
from hypothesis import given
from scipy import stats

import pwl_numba as pwl
from tests import data, naive
from tests.distributions.test_piecewise import dists


@given(dists(), data.weighted_samples)
def test_tvar_error_matches_exact_arithmetic(dist, pair):
    sample, weights = pair
    expected = naive.tvar_error(dist, sample, weights)
    assert pwl.tvar_error(dist, sample, weights=weights) == pytest.approx(expected, 1e-9, 1e-12)


@pytest.mark.parametrize("shape", data.SHAPES)
def test_tvar_error_of_close_fits(shape):
    sample = data.generated(shape, 60)
    dist = pwl.compress(sample, 0.02, method="paper", strict=False)
    assert pwl.tvar_error(dist, sample) == pytest.approx(
        naive.tvar_error(dist, sample), 1e-9, 1e-13
    )


def test_the_exact_check_agrees_with_the_definition():
    dist, levels = pwl.compress(data.TEN, 0.2), np.linspace(1e-9, 1 - 1e-9, 200_001)
    exact = pwl.PiecewiseLinear.from_sample(data.TEN).tvar(levels)
    on_grid = np.abs((dist.tvar(levels) - exact) / (exact - 8.58)).max()
    assert naive.tvar_error(dist, data.TEN) == pytest.approx(on_grid, rel=1e-4)


def test_a_shift_counts_as_an_error():
    assert pwl.tvar_error(1 + pwl.PiecewiseLinear.from_sample([0, 4]), [0, 4]) == 0.5


@given(dists(), dists(), data.weighted_samples)
def test_wasserstein_distance_matches_exact_arithmetic(a, b, pair):
    exact = naive.Quantile(a.x, a.y)
    expected = float(naive.wasserstein(exact, naive.Quantile(b.x, b.y)))
    assert pwl.wasserstein_distance(a, b) == pytest.approx(expected, 1e-12, 1e-14)
    assert pwl.wasserstein_distance(a + 1e15, b + 1e15) == pytest.approx(expected, 1e-12, 1e-14)
    expected = float(naive.wasserstein(exact, naive.Quantile.of_sample(*pair)))
    assert pwl.wasserstein_distance(a, pair[0], None, pair[1]) == pytest.approx(
        expected, 1e-11, 1e-14
    )


@pytest.mark.parametrize("sizes", [(1, 7), (500, 500), (200_000, 70_001)])
def test_wasserstein_distance_matches_scipy(sizes):
    a, b = data.generated("ties", sizes[0]), data.generated("gaps", sizes[1])
    for weights in ((), (a + 1, b)):
        expected = stats.wasserstein_distance(a, b, *weights)
        assert pwl.wasserstein_distance(a, b, *weights) == pytest.approx(expected, rel=1e-10)
