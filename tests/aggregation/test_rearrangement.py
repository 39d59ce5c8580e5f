import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from asv_bench.benchmarks.books import insurer
from pwl_numba.aggregation.rearrangement import sweeps


def test_a_sweep_orders_each_column_against_the_others():
    rng = np.random.default_rng(0)
    values = np.sort(rng.lognormal(size=(4, 300)), axis=1)
    ranks = rng.permuted(np.tile(np.arange(300, dtype=np.uint32), (4, 1)), axis=1)
    matrix = np.take_along_axis(values, ranks, axis=1)
    for j in range(4):
        matrix[j, np.argsort(matrix[j] - matrix.sum(axis=0))] = values[j]
    sweeps.sweep(values, ranks, sums := sweeps.row_sums(values, ranks))
    assert np.array_equal(np.take_along_axis(values, ranks, axis=1), matrix)
    assert sums == approx(matrix.sum(axis=0))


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
