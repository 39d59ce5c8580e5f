"""Confidence intervals cover the true law's measures, or say why they may not."""

import dataclasses

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl


@pytest.mark.filterwarnings("ignore:the tail is too heavy")
@pytest.mark.parametrize("runs", [100, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "law", [stats.lognorm(1), stats.gamma(2), stats.lomax(3)], ids=["lognormal", "gamma", "lomax"]
)
def test_coverage(law, runs):
    truth, hits = [law.ppf(0.99), pwl.as_distribution(law).tvar(0.99), law.mean()], []
    for seed in range(runs):
        found = pwl.compress(law.rvs(30_000, seed)).confidence
        low, high = np.transpose([found.value_at_risk(0.99), found.tvar(0.99), found.mean()])
        hits.append((low <= truth) & (truth <= high))
    assert np.mean(hits, axis=0).min() >= (0.92 if runs > 100 else 0.89)
    assert ((high - low) / truth < [0.25, 0.4, 0.07]).all()


def test_the_interval_for_var_holds_the_order_statistics():
    sample = np.sort(stats.expon.rvs(size=5000, random_state=0))
    first, last = stats.binom(5000, 0.9).ppf([0.005, 0.995]).astype(int)
    found = pwl.compress(sample, quantile_accuracy=1e-6).confidence.value_at_risk(0.9, level=0.99)
    assert found == approx((sample[first - 1], sample[last]), rel=1e-5)


def test_counts_and_equal_weights_are_known_after_storing(tmp_path):
    sample = stats.poisson.rvs(9, size=4000, random_state=0)
    values, counts = np.unique(sample, return_counts=True)
    summary = pwl.Summary()
    summary.update(sample, np.full(4000, 0.3))
    for dist in (
        pwl.compress(values, weights=counts),
        pwl.compress(sample, weights=np.full(4000, 0.3)),
        pwl.compress(summary),
    ):
        pwl.save(tmp_path / "a.json", dist)
        assert pwl.load(tmp_path / "a.json").confidence.mean() == approx(
            pwl.compress(sample).confidence.mean(), rel=1e-4
        )


def test_refusals_and_warnings():
    rng = np.random.default_rng(0)
    dist = pwl.compress(sample := rng.exponential(size=3000))
    with pytest.raises(ValueError, match="effective size"):
        pwl.compress(sample, weights=sample).confidence.mean()
    with pytest.raises(ValueError, match="no certificate"):
        dist.layer(1).confidence.mean()
    for measure in (dist.confidence.tvar, dist.confidence.value_at_risk):
        with pytest.raises(ValueError, match="too few"):
            measure(0.999)
        with pytest.raises(ValueError, match="pass 0.95"):
            measure(0.9, level=95)
    old = pwl.PiecewiseLinear._trusted(
        dist.x, dist.y, dataclasses.replace(dist.certificate, observations=None)
    )
    for call, message in (
        (lambda: dist.confidence.tvar(0.99), "only 30 values"),
        (old.confidence.mean, "before version 0.3"),
        (pwl.compress(rng.pareto(1.3, 30_000)).confidence.mean, "too heavy"),
        (pwl.compress(-rng.pareto(1.3, 30_000)).confidence.mean, "too heavy"),
        (pwl.compress(sample * (sample > 5.5)).confidence.mean, "differ from the rest"),
    ):
        with pytest.warns(pwl.AccuracyWarning, match=message):
            call()
    assert (
        np.ptp(
            pwl.compress(pwl.examples.treaty(50_000)).confidence.tvar([0.9, 0.999]), axis=0
        ).max()
        < 1
    )


def test_a_refusal_counts_the_values_truly():
    with pytest.raises(ValueError, match="only 2 values lie beyond"):
        pwl.compress(range(500)).confidence.value_at_risk(0.995)
    with pytest.raises(ValueError, match="1,100 values are too few.*0.999999"):
        pwl.compress(range(1100)).confidence.value_at_risk(0.99, 0.999999)
