import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pwl_numba as pwl
from pwl_numba import WassersteinCompressor, examples
from tests import data
from tests.compression.promises import check_range_and_atoms, check_wasserstein
from tests.compression.tvar.test_tvar import every_method, own_methods

factors = st.sampled_from([3, 0.5, 0.1, 1e-2, 1e-6])


def check(sample, relative, method):
    dist = WassersteinCompressor(relative=relative, method=method).compress(sample)
    assert dist.certificate.requested == pytest.approx(relative * pwl.sampling_error(sample), abs=0)
    check_wasserstein(dist, sample)
    if method != "paper":
        check_range_and_atoms(dist, sample)


@every_method
@pytest.mark.parametrize("name", data.CLAIMS)
def test_real_claims(name, method):
    check(data.shared(name), 0.1, method)


@every_method
@pytest.mark.parametrize("shape", data.SHAPES)
def test_generated_samples(shape, method):
    for size, relative in [
        (1, 0.1),
        (2, 0.5),
        (3, 1e-6),
        (20, 0.1),
        (300, 1e-3),
        (1000, 2),
        (9000, 0.1),
    ]:
        check(data.generated(shape, size), relative, method)


@every_method
@pytest.mark.parametrize("shape", data.SHAPES)
def test_large_samples_against_the_measured_distance(shape, method):
    sample = data.generated(shape, 200_000)
    dist = WassersteinCompressor(method=method).compress(sample)
    assert pwl.wasserstein_distance(dist, sample) <= dist.certificate.achieved
    assert dist.certificate.achieved <= 0.1 * pwl.sampling_error(sample)
    assert dist.mean() == pytest.approx(sample.mean(), rel=0, abs=1e-15 * np.abs(sample).max() * 4)
    if method != "paper":
        check_range_and_atoms(dist, sample)


@every_method
@given(data.small_samples, factors)
def test_any_small_sample(method, sample, relative):
    check(sample, relative, method)


@own_methods
@given(data.weighted_samples, factors)
def test_any_weights(method, pair, relative):
    dist = WassersteinCompressor(relative=relative, method=method).compress(
        pair[0], weights=pair[1]
    )
    check_wasserstein(dist, *pair)


def test_weights_on_a_large_sample():
    sample, weights = examples.treaty(40_000), np.random.default_rng(1).lognormal(0, 2, 40_000)
    dist = WassersteinCompressor().compress(sample, weights=weights)
    check_wasserstein(dist, sample, weights)
    share = weights[sample == 10].sum() / weights.sum()
    assert np.ptp(dist.y[dist.x == 10]) == pytest.approx(share, rel=1e-10)


@every_method
def test_shift_scale_and_sign_hardly_matter(method):
    sample, compressor = examples.lognormal(100_000), WassersteinCompressor(method=method)
    size = compressor.compress(sample).x.size
    for other in (sample + 1e9, sample * 1e-9, -sample):
        assert abs(compressor.compress(other).x.size - size) <= 0.15 * size


def test_same_bits_on_any_number_of_threads(monkeypatch):
    sample = examples.pareto(1_000_000)
    threaded = WassersteinCompressor().compress(sample)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    alone = WassersteinCompressor().compress(sample)
    assert alone == threaded and alone.certificate == threaded.certificate


@pytest.mark.parametrize(("method", "most"), [("fast", 450), ("minimal", 400)])
def test_fewer_points_than_the_published_code(method, most):
    assert (
        sum(WassersteinCompressor(method=method).compress(s).x.size for s in data.seven()) <= most
    )


@every_method
def test_constant_samples_and_impossible_bounds(method):
    assert WassersteinCompressor(method=method).compress(np.full(50_000, 7)).x.tolist() == [7, 7]
    with pytest.raises(ValueError, match="finer than floats.*absolute="):
        WassersteinCompressor(absolute=1e-30, method=method).compress(examples.pareto(50_000))


def test_implied_bounds():
    sample, levels = examples.pareto(5000), np.array([0.01, 0.5, 0.999])
    dist, exact = WassersteinCompressor().compress(sample), pwl.PiecewiseLinear.from_sample(sample)
    for tail in ("upper", "lower"):
        errors = np.abs(dist.tvar(levels, tail) - exact.tvar(levels, tail))
        assert np.all(errors <= dist.certificate.tvar_bound(levels, tail))
    reach = dist.certificate.prokhorov_bound()
    assert np.all(exact.cdf(sample) <= dist.cdf(sample + reach) + reach)
    with pytest.raises(ValueError, match="Wasserstein certificate"):
        pwl.compress(sample).certificate.prokhorov_bound()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"relative": 0}, "relative"), ({"absolute": np.nan}, "absolute"), ({"steps": True}, "paper")],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        WassersteinCompressor(**options)
