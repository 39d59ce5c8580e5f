import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from asv_bench.benchmarks.books import insurer
from pwl_numba.aggregation.rearrangement import sweeps


def shuffled(dim, rows):
    ordered = np.tile(np.arange(rows, dtype=np.uint32), (dim, 1))
    return np.random.default_rng(0).permuted(ordered, axis=1)


@pytest.mark.parametrize("sigma", [0.2, 1, 4])
def test_a_sweep_is_within_a_bucket_of_an_exact_sort(sigma):
    values = np.sort(np.random.default_rng(1).lognormal(0, sigma, (4, 300)), axis=1)
    table, ranks = (values.ravel(), 300 * np.arange(4)), shuffled(4, 300)
    sums = sweeps.row_sums(*table, ranks)
    ceiling = values[:, 225].sum()
    blur = sweeps.sweep(*table, ranks, sums, sums.min(), ceiling)
    matrix = np.take_along_axis(values, ranks, axis=1)
    assert np.array_equal(np.sort(matrix, axis=1), values) and sums == approx(matrix.sum(axis=0))
    others = matrix[:3].sum(axis=0)
    exact = np.sort(others) + values[3, ::-1]
    assert 0 < blur < ceiling / 599 and sums.min() == approx(exact.min(), abs=blur)
    ordered = np.minimum(others[np.argsort(-matrix[3])], ceiling - values[3, 0])
    assert np.all(np.maximum.accumulate(ordered) - ordered <= blur)


@pytest.mark.parametrize("parts", [2, 4])
def test_a_split_row_keeps_its_cells(parts):
    finer = sweeps.split(ranks := shuffled(3, 400), parts)
    assert np.array_equal(finer // parts, np.tile(ranks, parts))
    assert np.all(np.sort(finer, axis=1) == np.arange(400 * parts))
    assert np.mean(finer[0] % parts == finer[1] % parts) == approx(1 / parts, abs=0.1)


def test_small_steps_beside_a_large_one():
    """Both versions agree on the first grid, whose buckets are too wide for the small risks."""
    large, small = stats.rv_discrete(values=([0, 10**4], [0.75, 0.25])), stats.bernoulli(0.2)
    # Half of the tail has no large loss. The small ones can cover that once, but not twice.
    assert pwl.dependence_range([large, small, small], 0.5).worst == 1


@pytest.mark.parametrize(
    ("dim", "p", "best"),
    [
        *((8, 0.99, 9.0), (8, 0.995, 13.142), (56, 0.99, 45.818)),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(8, 0.999, 30.623), (56, 0.995, 48.603), (56, 0.999, 52.567)]
        ),
    ],
)
def test_pareto_risks(dim, p, best):
    found = pwl.dependence_range([stats.lomax(2)] * dim, p)
    assert (found.best, found.worst) == approx(
        (best, 2 * (dim * (dim - 1) / (1 - p)) ** 0.5 - dim), rel=1e-3
    )
    assert found.comonotone == approx(dim * stats.lomax(2).ppf(p)) and found.converged
    assert found.tvar_bounds[0] <= found.best <= found.worst <= found.tvar_bounds[1]
    assert found.worst_range[0] <= found.worst <= found.worst_range[1]


def test_the_insurer():
    assert pwl.dependence_range(dict(enumerate(insurer())), 0.995)[:2] == approx(
        (106.3, 560.2), rel=2e-3
    )


def test_infinite_means_and_atoms():
    found = pwl.dependence_range([stats.lomax(0.8), stats.lomax(0.8)], 0.9)
    assert (
        found.worst == approx(2 * stats.lomax(0.8).ppf(0.95), rel=1e-3)
        and found.tvar_bounds[1] == np.inf
    )
    assert pwl.dependence_range([stats.bernoulli(0.03)] * 4, 0.95)[:3] == (0, 2, 0)
    with pytest.raises(ValueError, match="strictly between"):
        pwl.dependence_range([stats.expon()] * 2, 1)
