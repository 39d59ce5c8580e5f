import pickle
from fractions import Fraction
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, stats

import pwl_numba as pwl
from pwl_numba import PiecewiseLinear
from tests import data, naive

MIXED = PiecewiseLinear([-3, 1, 1, 2, 5, 9, 9], [0, 0.2, 0.5, 0.7, 0.7, 0.9, 1])


@st.composite
def dists(draw):
    size = draw(st.integers(2, 9))
    x = draw(st.lists(st.integers(-9, 9), min_size=size, max_size=size))
    y = draw(st.lists(st.integers(0, 16), min_size=size - 2, max_size=size - 2))
    return PiecewiseLinear(sorted(x), np.array([0, *sorted(y), 16]) / 16)


def test_known_values():
    exact = PiecewiseLinear.from_sample
    assert exact([*range(1, 20), 1e6]).tvar(0.9) == approx(500009.5, rel=1e-14)
    assert exact([10, 20, 30, 40]).tvar([0.6, 0, 1]) == approx([36.25, 25, 40])
    assert exact([10, 20, 30, 40]).tvar([0, 1], "lower") == approx([10, 25])
    zeros = exact([0] * 9 + [100])
    assert (zeros.cdf(0), zeros.cdf(-1e-9), zeros.tvar(0.8)) == approx((0.9, 0, 50))
    weighted = exact([1, 3, 9], weights=[26, 11, 2])
    assert weighted == exact(np.repeat([1, 3, 9], [26, 11, 2]))
    assert weighted.value_at_risk([0.9, 0.95]).tolist() == [3, 9]
    assert exact(range(10)).isf([0.1, 0.3]).tolist() == [8, 6]
    np.testing.assert_equal(MIXED.cdf([np.nan, -np.inf, np.inf]), [np.nan, 0, 1])
    np.testing.assert_equal(MIXED.ppf([np.nan, -0.1, 0, 1, 1.1]), [np.nan, np.nan, -3, 9, np.nan])
    np.testing.assert_equal(MIXED.stop_loss([np.nan, -np.inf, np.inf]), [np.nan, np.inf, 0])
    assert np.isnan(MIXED.tvar(np.nan))


def test_agrees_with_scipy_histogram():
    rng = np.random.default_rng(0)
    counts, edges = rng.integers(1, 9, 37), np.sort(rng.normal(size=38))
    peer = stats.rv_histogram((counts, edges), density=False)
    dist = PiecewiseLinear(edges, np.append(0, counts.cumsum()) / counts.sum())
    points, levels = rng.normal(size=(300, 300)), rng.random(70_000)
    for name, where in [
        ("cdf", points),
        ("sf", points),
        ("pdf", points),
        ("ppf", levels),
        ("isf", levels),
    ]:
        np.testing.assert_allclose(
            getattr(dist, name)(where), getattr(peer, name)(where), 1e-9, 1e-12
        )
    assert dist.stats("mvsk") == approx(peer.stats(moments="mvsk"))
    assert dist.moment(5) == approx(peer.moment(5))
    assert dist.interval(0.9) == approx(peer.interval(0.9))


@given(dists(), st.integers(1, 63))
def test_risk_measures_match_exact_arithmetic(dist, k):
    exact, p = naive.Quantile(dist.x, dist.y), k / 64
    assert dist.mean() == approx(float(exact.mean), abs=1e-14)
    for tail in ("upper", "lower"):
        assert dist.tvar(p, tail) == approx(float(exact.tvar(p, tail)), abs=1e-13)
    value = dist.ppf(p)
    assert value == approx(float(exact.after(Fraction(p) - Fraction(1, 10**20))[1]), abs=1e-13)
    assert dist.isf(1 - p) == approx(value, abs=1e-13)
    assert dist.cdf(value) + dist.sf(value) == approx(1)
    assert dist.stop_loss(value) == approx((1 - p) * (dist.tvar(p) - value), abs=1e-12)
    assert PiecewiseLinear.from_segments(dist.z, dist.mu, dist.delta).ppf(p) == approx(value)


@given(dists(), st.integers(-22, 22), st.integers(0, 30) | st.just(np.inf))
def test_layers(dist, attachment, limit):
    layer, levels = dist.layer(attachment / 2, limit / 2), np.arange(1, 100, 2) / 101
    assert layer.ppf(levels) == approx(np.clip(dist.ppf(levels) - attachment / 2, 0, limit / 2))
    assert layer.mean() == approx(
        -np.diff(dist.stop_loss([attachment / 2, (attachment + limit) / 2]))[0]
    )


@given(dists(), dists(), st.integers(0, 4))
def test_mixtures(a, b, weight):
    mixture, points = PiecewiseLinear.mixture([a, b], [weight, 4 - weight]), np.arange(-40, 41) / 4
    PiecewiseLinear(mixture.x, mixture.y)
    assert mixture.cdf(points) == approx(
        (weight * a.cdf(points) + (4 - weight) * b.cdf(points)) / 4
    )


@given(dists(), st.sampled_from([-2.0, 0.0, 0.5]))
def test_affine_maps(dist, factor):
    moved = np.float64(3) + np.float64(factor) * dist
    assert moved.var() == approx(factor**2 * dist.var())
    expected = dist.tvar(0.75) if factor > 0 else dist.tvar(0.25, "lower")
    assert moved.tvar(0.75) == approx(3 + factor * expected)
    assert (1 - dist / 2 - 1).mean() == approx(-dist.mean() / 2)


def test_no_digits_are_lost():
    assert (MIXED + 1e15).stats("vsk") == approx(MIXED.stats("vsk"), rel=1e-13)
    assert (MIXED * 1e200).std() == approx(1e200 * MIXED.std())
    assert PiecewiseLinear([1e9, 1e9 + 2**-20], [0, 1]).moment(2) == approx(1e18, rel=1e-14)
    dist = PiecewiseLinear([-1e12, -1, 0], [0, 0.5, 1])
    assert dist.sf(-1e-200) == approx(5e-201, rel=1e-14, abs=0)
    assert dist.stop_loss(-1e-100) == approx(2.5e-201, rel=1e-14, abs=0)
    assert dist.tvar(1 - 2**-40) == approx(-(2**-40), rel=1e-14, abs=0)


def test_spectral_measures():
    def exponential(p):
        return 5 * np.exp(-5 * (1 - p)) / -np.expm1(-5)

    expected = integrate.quad(lambda p: MIXED.ppf(p) * exponential(p), 0, 1, points=MIXED.z)[0]
    assert MIXED.spectral(exponential) == approx(expected, rel=1e-10)
    for level in (0.3001, 0.85, 0.9999):
        step = MIXED.spectral(lambda p, q=level: 1 / (1 - q) if p > q else 0)
        assert step == approx(MIXED.tvar(level), rel=1e-9)
    assert PiecewiseLinear([0, 1], [0, 1]).spectral(lambda p: 0.5 / np.sqrt(1 - p)) == approx(2 / 3)


def test_random_values_follow_the_distribution():
    assert MIXED.rvs(50, 3).tolist() == MIXED.rvs(50, np.random.default_rng(3)).tolist()
    assert isinstance(MIXED.rvs(random_state=np.random.RandomState(1)), float)
    draws, points = MIXED.rvs(100_000, 0), np.linspace(-4, 10, 29)
    assert (draws[:, None] <= points).mean(axis=0) == approx(MIXED.cdf(points), abs=0.006)


def test_results_are_immutable_and_picklable():
    source = np.array([0.0, 1.0])
    dist = pickle.loads(pickle.dumps(PiecewiseLinear(source, source)))
    source[1] = 5
    assert {dist} == {PiecewiseLinear([0, 1], [0, 1])}
    assert not any(getattr(dist, name).flags.writeable for name in ("x", "y", "z", "mu", "delta"))
    with pytest.raises(AttributeError, match="immutable"):
        dist.x = source


def test_pictures():
    sample = data.generated("heavy", 20_000)
    dist = pwl.compress(sample)
    ax = dist.plot(sample)
    assert ax.get_xscale() == "symlog"  # so each line is drawn in parts, with a marker at its ends
    assert ax.lines[1].get_xdata()[:: ax.lines[1].get_markevery()].tolist() == dist.x.tolist()
    assert dist.plot(sample, tail=True).get_yscale() == "log"
    for each in (dist, pwl.compress([7])):
        page = each._repr_html_().replace("<br>", "")
        assert "nan" not in ElementTree.fromstring(page).find(".//{*}polyline").get("points")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PiecewiseLinear([0, 1], [0, 0.5, 1]), "equally long"),
        (lambda: PiecewiseLinear([1, 0], [0, 1]), "x must not decrease.*position 1"),
        (lambda: PiecewiseLinear([0, 1], [0, 0.99]), "must run from 0 to 1"),
        (lambda: PiecewiseLinear([], []), "empty"),
        (lambda: PiecewiseLinear([0, np.inf], [0, 1]), "infinite"),
        (lambda: PiecewiseLinear.from_segments([0, 0.5, 1], [0, 1], [1, 1]), "overlap"),
        (lambda: PiecewiseLinear.from_segments([0, 1], [0], [-1]), "negative"),
        (lambda: PiecewiseLinear.mixture([]), "empty"),
        (lambda: PiecewiseLinear.mixture([[1, 2]]), "list of PiecewiseLinear"),
        (lambda: MIXED.tvar(95), "0.95"),
        (lambda: MIXED.value_at_risk([0.5, 99.5]), "0.995"),
        (lambda: MIXED.tvar(0.5, "left"), "'upper', 'lower'"),
        (lambda: MIXED.layer(0, -1), "limit"),
        (lambda: MIXED.moment(1.5), "whole number"),
        (lambda: MIXED.stats("x"), "mvsk"),
        (lambda: MIXED.rvs(-1), "size"),
        (lambda: MIXED.rvs(1, "seed"), "random_state"),
        (lambda: MIXED.spectral(lambda p: p), "total 1"),
        (lambda: MIXED.spectral(lambda p: 4 * p - 1), "non-negative"),
        (lambda: MIXED + MIXED, "dependence"),
        (lambda: MIXED * 1e300, "too large"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_return_levels_stop_with_the_data():
    sample = pwl.examples.pareto(500)
    for dist, last in (
        (pwl.compress(sample), 500),
        (pwl.PiecewiseLinear.from_sample(sample), 500),
        (pwl.PiecewiseLinear.from_sample(sample[:50]), 50),
    ):
        ax = dist.plot_return_levels()
        assert ax.lines[0].get_xdata()[-1] == approx(last)
        assert [text.get_text() for text in ax.texts] == ["1 in 200"] * (last > 200)
    assert pwl.as_distribution(stats.expon()).plot_return_levels().lines[0].get_xdata()[-1] > 9999
