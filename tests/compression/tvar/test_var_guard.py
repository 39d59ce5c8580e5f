import re

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pwl_numba as pwl
from pwl_numba import examples
from tests import data

methods = pytest.mark.parametrize("method", ["fast", "minimal"])


def worst_error(dist, sample, weights=None):
    """Compare at both ends of each of the sample's steps."""
    exact = pwl.PiecewiseLinear.from_sample(sample, weights=weights)
    levels = np.append(exact.z[1:], exact.z[:-1] + 1e-5 * np.diff(exact.z))
    values = np.tile(exact.mu, 2)
    deviation = np.average(np.abs(sample - exact.mean()), weights=weights)
    return np.max(
        np.abs(dist.ppf(levels) - values) / np.maximum(np.abs(values), deviation + 1e-300)
    )


def check(dist, sample, weights=None):
    proof, measured = dist.certificate, pwl.quantile_error(dist, sample, weights=weights)
    assert worst_error(dist, sample, weights) <= proof.quantile_achieved <= proof.quantile_accuracy
    assert measured == pytest.approx(worst_error(dist, sample, weights), rel=1e-3, abs=1e-6)
    assert measured <= proof.quantile_achieved
    assert pwl.tvar_error(dist, sample, weights=weights) <= proof.achieved <= proof.requested


def test_the_seven_samples_need_few_points():
    results = [(pwl.compress(s, quantile_accuracy=0.01, quantiles=()), s) for s in data.seven()]
    for pair in results:
        check(*pair)
    assert sum(dist.x.size for dist, _ in results) <= 700


@methods
@pytest.mark.parametrize("shape", data.SHAPES)
def test_generated_samples(shape, method):
    for size, accuracy, q in [(1, 0.1, 0.1), (30, 0.1, 1e-6), (30_000, 0.05, 0.003)]:
        sample = data.generated(shape, size)
        check(pwl.compress(sample, accuracy, quantile_accuracy=q, method=method), sample)


@given(data.weighted_samples, st.sampled_from([0.5, 0.01]), st.sampled_from([0.3, 0.01, 1e-5]))
def test_any_weights(pair, accuracy, q):
    check(pwl.compress(pair[0], accuracy, weights=pair[1], quantile_accuracy=q), *pair)


@pytest.mark.parametrize("shape", ["atoms", "heavy", "normal", "gaps"])
def test_dask_and_summaries(shape):
    sample, summary = data.generated(shape, 200_000), pwl.Summary(0.01)
    check(pwl.compress(da.from_array(sample, chunks=30_000), quantile_accuracy=0.01), sample)
    for part in np.array_split(sample, 5):
        summary.update(part)
    with pytest.raises(ValueError, match="Summary is too coarse") as refusal:
        pwl.compress(summary, 0.01, quantile_accuracy=1e-5)
    offered = float(re.search(r"best is (\S+)\. ", str(refusal.value))[1])
    check(pwl.compress(summary, 0.01, quantile_accuracy=offered), sample)


@methods
@pytest.mark.parametrize("size", [37, 1000, 50_000])
@pytest.mark.parametrize("shape", ["atoms", "heavy", "offset", "ties"])
def test_var_is_exact_at_the_levels_asked_for(shape, size, method):
    sample, levels = data.generated(shape, size), (0.1, 1 / 3, 0.9, 0.995, 0.9951)
    for weights in (None, np.full(size, 0.1)):
        dist = pwl.compress(sample, 0.05, weights=weights, quantiles=levels, method=method)
        assert np.array_equal(dist.ppf(levels), pwl.PiecewiseLinear.from_sample(sample).ppf(levels))
        assert dist.certificate.exact_levels == levels


def test_the_published_algorithm_does_not_take_it():
    with pytest.raises(ValueError, match="quantile_accuracy"):
        pwl.compress(examples.pareto(100), method="paper", quantile_accuracy=0.01)
