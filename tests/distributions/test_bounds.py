"""Every bound holds the sample's true value, in exact arithmetic."""

import json
import pickle

import numpy as np
import pytest
from gmpy2 import mpq
from hypothesis import given
from hypothesis import strategies as st

import pwl_numba as pwl
from pwl_numba import examples
from tests import data, naive
from tests.released.test_released import FOLDERS

LEVELS = np.r_[1e-9, 0.001, np.arange(1, 20) / 20, 0.99, 0.995, 0.9999, 1 - 1e-9]
COMPRESSORS = {
    "tvar": pwl.TVaRCompressor(),
    "coarse": pwl.TVaRCompressor(0.3),
    "paper": pwl.TVaRCompressor(0.05, method="paper", strict=False),
    "var": pwl.TVaRCompressor(0.01, quantile_accuracy=0.02),
    "wasserstein": pwl.WassersteinCompressor(),
}


def inside(value, interval):
    return float(interval[0]) <= value <= float(interval[1])


def check(dist, sample, weights=None):
    truth, bounds = naive.Quantile.of_sample(sample, weights), dist.bounds
    for p, *ends in zip(LEVELS, *bounds.value_at_risk(LEVELS), strict=True):
        assert inside(truth.x[naive.bisect.bisect_left(truth.y, mpq(p))], ends)
    for tail in ("upper", "lower"):
        for p, *ends in zip(LEVELS, *bounds.tvar(LEVELS, tail), strict=True):
            assert inside(truth.tvar(p, tail), ends)
    assert inside(truth.mean, bounds.tvar(0)) and inside(truth.x[-1], bounds.tvar(1))
    assert inside(truth.x[0], bounds.value_at_risk(0)) and inside(
        truth.x[-1], bounds.value_at_risk(1)
    )
    for d in np.quantile(sample, [0, 0.3, 0.9, 0.999, 1]):
        p = truth.y[naive.bisect.bisect_right(truth.x, mpq(d)) - 1]
        excess = (truth.tvar(p) - mpq(d)) * (1 - p) if p < 1 else 0
        assert inside(excess, bounds.stop_loss(d))
    steps = list(zip(truth.x[::2], truth.y[::2], truth.y[1::2], strict=True))
    low, high = bounds.std()
    variance = sum((b - a) * (x - truth.mean) ** 2 for x, a, b in steps)
    assert mpq(low) ** 2 <= variance and (high == np.inf or variance <= mpq(high) ** 2)
    assert inside(sum(x * (b * b - a * a) for x, a, b in steps), bounds.spectral(lambda p: 2 * p))
    assert inside((truth.tvar(0.5) + truth.tvar(0.9)) / 2, bounds.spectral({0.5: 0.5, 0.9: 0.5}))


@pytest.mark.parametrize("name", COMPRESSORS)
@pytest.mark.parametrize("shape", data.SHAPES)
def test_generated_samples(shape, name):
    sample = data.generated(shape, 400)
    check(COMPRESSORS[name].compress(sample), sample)


@pytest.mark.parametrize("name", ["tvar", "var", "wasserstein"])
@pytest.mark.parametrize(
    "which",
    [
        *data.CLAIMS,
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("treaty", "lognormal", "pareto")),
    ],
)
def test_the_seven_samples(which, name):
    sample = data.shared(which) if which in data.CLAIMS else getattr(examples, which)()
    check(dist := COMPRESSORS[name].compress(sample), sample)
    assert name != "tvar" or np.divide(*dist.bounds.std()[::-1]) <= 1.0021


@given(
    data.weighted_samples,
    st.sampled_from(["tvar", "coarse", "var", "wasserstein"]),
    st.sampled_from([0, 0.1, -1e7]),
    st.sampled_from([1, 0.3, -7, 1e-30]),
)
def test_any_sample_shifted_and_scaled(pair, name, a, b):
    dist = a + b * COMPRESSORS[name].compress(pair[0], weights=pair[1])
    if dist.certificate is None:
        assert a or np.ptp(pair[0]) == 0
        return
    check(dist, sample := a + b * pair[0], pair[1])
    if name != "wasserstein":
        assert naive.tvar_error(dist, sample, pair[1]) <= dist.certificate.achieved


def test_shifting_back_does_not_forget_the_rounding():
    sample = 1e9 + np.random.default_rng(0).normal(size=50)
    check(pwl.compress(sample, 0.01) - 1e9, sample - 1e9)
    assert (pwl.compress(sample - 1e9) + 1e15).certificate is None


def test_light_tails():
    values = np.arange(61.0)
    weights = 5**values / np.cumprod(np.maximum(values, 1))
    check(pwl.compress(values, weights=weights, quantile_accuracy=0.01), values, weights)


def test_a_released_file_gets_bounds():
    stored = pwl.load(FOLDERS[-1] / "many.json")
    check(stored["treaty"], examples.treaty(3000))
    check(stored["Schäden"], examples.pareto(3000))


def test_bounds_are_as_tight_as_the_certificate_allows():
    dist = pwl.compress(examples.lognormal(30_000), quantile_accuracy=0.01)
    assert np.diff(dist.bounds.tvar(0.99))[0] <= 2.001e-3 * (dist.tvar(0.99) - dist.mean())
    assert np.diff(dist.bounds.value_at_risk(0.995))[0] <= 0.021 * dist.ppf(0.995)
    assert np.diff(pwl.compress(range(1000)).bounds.value_at_risk(0.5))[0] < 50


def test_what_is_not_proven():
    sample = examples.pareto(1000)
    shape = pwl.WassersteinCompressor().compress(sample).bounds
    assert (
        shape.std()[1]
        == shape.tvar(1)[1]
        == shape.spectral(lambda p: 0.5 / np.sqrt(1 - p))[1]
        == np.inf
    )
    with pytest.raises(ValueError, match="never falls"):
        pwl.compress(sample).bounds.spectral(lambda p: 6 * p * (1 - p))
    with pytest.raises(ValueError, match="no certificate"):
        pwl.compress(sample).layer(1).bounds.tvar(0.9)
    assert np.isnan(pwl.compress(sample).bounds.value_at_risk([[np.nan]])).all()


def test_everything_is_stored_and_shown(tmp_path):
    dist = 2 * pwl.compress(examples.pareto(3000), quantiles=[0.995], quantile_accuracy=0.02)
    pwl.save(tmp_path / "a", dist)
    assert pwl.load(tmp_path / "a").certificate == dist.certificate
    assert json.loads((tmp_path / "a").read_text())["version"] == 1  # older readers lose nothing
    assert pickle.loads(pickle.dumps(dist.bounds)).value_at_risk(0.995) == (dist.ppf(0.995),) * 2
    assert "the sample's is in" in dist._repr_html_()
    assert "TVaR in [" in dist.plot().get_legend().get_texts()[-1].get_text()
