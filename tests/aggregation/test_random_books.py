"""A converged answer on a random lumpy book is right, and nearly all answers converge."""

import warnings

import numpy as np
import pytest

import pwl_numba as pwl
from tests.aggregation import lumpy


def misses(seed):
    """Return the true errors over their tolerances, for the answers that converged."""
    risks, copula, truth = lumpy.random_book(seed)
    rng = np.random.default_rng([seed, 1])
    p, rtol = rng.choice([0.01, 0.5, 0.9, 0.99, 0.995, 0.9995]), rng.choice([1e-3, 1e-4])
    total, found = pwl.RiskSum(risks, copula, rtol=rtol), {}
    with warnings.catch_warnings(action="ignore", category=pwl.AccuracyWarning):
        var, tvar, *_, converged, _ = total.risk(p)
        size = max(abs(var), total._portfolio.spread)
        estimate = total.estimate(s := var + 0.0123 * total._portfolio.spread)
    if converged:
        (below, doubt), (above, other) = (truth(var + way * 3 * rtol * size) for way in (-1, 1))
        found["VaR"] = 0 if above[0] - other[0] <= 1 - p <= below[0] + doubt[0] else np.inf
        (_, excess), (_, doubt) = truth(var)
        gap = abs(var + excess / (1 - p) - tvar) - doubt / (1 - p)
        found["TVaR"] = gap / (rtol * max(abs(tvar), total._portfolio.spread))
    (sf, _), (doubt, _) = truth(s)
    if estimate.converged or min(sf, 1 - sf) < 1e-9:  # there the twin has no digits either
        found["sf"] = (abs(sf - estimate.sf) - doubt) / (rtol * min(sf, 1 - sf) + 1e-11)
    return found


@pytest.mark.parametrize(
    "seeds",
    [range(10)]
    + [pytest.param(range(k, k + 200), marks=pytest.mark.slow) for k in range(0, 2000, 200)],
    ids=str,
)
def test_random_books(seeds):
    found = {seed: misses(seed) for seed in seeds}
    assert {seed: each for seed, each in found.items() if max(each.values(), default=0) > 3} == {}
    assert sum(map(len, found.values())) >= 0.95 * 3 * len(seeds) - 1


@pytest.mark.parametrize("seed", [1376, 1712])
def test_a_sum_that_turns_flat_just_short_of_the_threshold(seed):
    assert misses(seed)["sf"] < 1
