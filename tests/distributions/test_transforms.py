"""Exact transforms of every kind of distribution, against sums over a fine grid of levels."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from pwl_numba import Compound, RiskSum, copulas
from tests import data

FREE, S = copulas.Independence(), pwl.PiecewiseLinear.from_sample
LEVELS = (np.arange(400_000) + 0.5) / 400_000
#: A distribution of each kind, and its true quantile function.
KINDS = {
    "scipy": (lambda: pwl.as_distribution(stats.gamma(3)), stats.gamma(3).ppf),
    "counts": (lambda: pwl.as_distribution(stats.poisson(3)), stats.poisson(3).ppf),
    "table": (
        lambda: pwl.PiecewiseLinear([0, 2, 2, 9], [0, 0.4, 0.6, 1]),
        lambda p: np.interp(p, [0, 0.4, 0.6, 1], [0, 2, 2, 9]),
    ),
    "hermite": (lambda: 3 + pwl.HermiteDensity([1, 0]), stats.norm(3).ppf),
    "sum": (lambda: RiskSum([stats.gamma(1), stats.gamma(2)], FREE), stats.gamma(3).ppf),
    "compound": (
        lambda: Compound(stats.geom(0.25, loc=-1), stats.expon()),
        lambda p: -4 * np.log(np.minimum((1 - p) / 0.75, 1)),
    ),
}
#: A transform of a distribution, and the same of equally likely values.
TRANSFORMS = {
    "line": (lambda d: 5 + 2 * d, lambda x: 5 + 2 * x),
    "turned": (lambda d: 1 - d / 2, lambda x: 1 - x / 2),
    "net": (lambda d: d.net_of(2, 1.5), lambda x: x - np.clip(x - 2, 0, 1.5)),
    "layer": (lambda d: d.layer(2, 3), lambda x: np.clip(x - 2, 0, 3)),
    "above": (lambda d: d.given_above(2), lambda x: x[x > 2]),
    "mixed": (lambda d: pwl.mixture([d, 4]), lambda x: np.append(x, 4 + 0 * x)),
    "chain": (
        lambda d: (-d.given_above(1)).net_of(-4, 1),
        lambda x: -x[x > 1] - np.clip(4 - x[x > 1], 0, 1),
    ),
}


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    make, ppf = KINDS[request.param]
    return make(), ppf(LEVELS)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms(kind, name):
    dist, values = (step(each) for step, each in zip(TRANSFORMS[name], kind, strict=True))
    truth, p, x = S(values), np.array([0.113, 0.707, 0.987]), np.array([-3.1, 0, 2, 2.3, 4, 11])
    close = {"rel": 5e-4, "abs": 2e-4}
    assert dist.cdf(x) == approx(truth.cdf(x), **close)
    assert dist.ppf(p) == approx(truth.ppf(p), **close)
    assert dist.tvar(p) == approx(truth.tvar(p), **close)
    assert dist.tvar(p, "lower") == approx(truth.tvar(p, "lower"), **close)
    assert dist.stats("mvs") == approx(truth.stats("mvs"), rel=3e-3, abs=1e-3)
    assert pickle.loads(pickle.dumps(dist)).mean() == dist.mean()
    assert dist.rvs(4000, 0).mean() == approx(truth.mean(), abs=truth.std() / 15)


@given(data.small_samples, data.values, st.floats(0, 30))
def test_a_layer_and_its_net_add_up(sample, attachment, limit):
    dist = S(sample)
    whole = dist.layer(attachment, limit).tvar(0.3) + dist.net_of(attachment, limit).tvar(0.3)
    assert whole == approx(dist.tvar(0.3), abs=1e-8)


def test_moments_of_models():
    assert pwl.as_distribution(stats.gamma(3)).stats("mvsk") == approx(stats.gamma(3).stats("mvsk"))
    assert RiskSum([stats.gamma(1), stats.gamma(2)], FREE).stats("sk") == approx((2 / 3**0.5, 2))
    assert Compound(stats.poisson(4), 1).stats("mvsk") == approx((4, 4, 0.5, 0.25))
    assert pwl.as_distribution(stats.lomax(2.5)).stats("s") == np.inf


@pytest.mark.parametrize(
    ("count", "pmf"),
    [
        (3, [0, 0, 0, 1]),
        (pwl.as_distribution(stats.binom(2, 0.5)).given_above(0), [0, 2 / 3, 1 / 3]),
        (pwl.mixture([0, stats.binom(2, 0.5)], [0.6, 0.4]), [0.7, 0.2, 0.1]),
        (S([0, 1, 1, 3]), [0.25, 0.5, 0, 0.25]),
    ],
)
def test_other_frequencies(count, pmf):
    expected = pmf[1:] @ stats.gamma.sf(2, np.arange(1, len(pmf)))
    assert Compound(count, stats.expon()).sf(2) == approx(expected, rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_bounds_pass_through_each_step(seed):
    rng = np.random.default_rng(seed)
    first, second = (np.round(rng.lognormal(2, 1, 300) - 10 * (seed % 2)) for _ in range(2))
    rough = pwl.TVaRCompressor(0.05) if seed < 4 else pwl.WassersteinCompressor(absolute=0.3)
    steps = [
        lambda a, b: RiskSum([a, 3 - 2 * b], FREE),
        lambda a, b: RiskSum(
            [pwl.mixture([a, 40 + b], [0.9, 0.1]), a], copulas.Gumbel(2), rtol=1e-3
        ),
        lambda a, b: Compound(stats.poisson(0.7), a),
        lambda a, b: 2 * pwl.mixture([a, stats.poisson(9)]),
    ]
    steps += [lambda a, b: Compound(2, a.net_of(5, 9)), lambda a, b: Compound(2, b, limit=9)] * (
        seed > 3
    )
    for step in steps:
        bounds, truth = (
            step(rough.compress(first), rough.compress(second)).bounds,
            step(S(first), S(second)),
        )
        for name, at in (("tvar", [0.3, 0.9, 0.995]), ("stop_loss", [0, 12])):
            (low, high), value = getattr(bounds, name)(at), getattr(truth, name)(at)
            assert (
                (low <= value + 1e-6).all()
                and (value <= high + 1e-6).all()
                and np.isfinite(high).all()
            )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: S([1, 2]).given_above(2), "no probability"),
        (lambda: pwl.mixture([0, 1], [1]), "one weight each"),
        (lambda: pwl.mixture([0, 1], [1, -1]), "negative"),
        (lambda: pwl.mixture({"a": 0, "b": 1}, {"a": 1, "c": 1}), "same names"),
        (lambda: pwl.as_distribution([1, 2]), "compress"),
        (lambda: S([1]) + S([2]), "RiskSum"),
        (lambda: S([1]).stats("x"), "mvsk"),
        (
            lambda: RiskSum([pwl.compress(range(99)).given_above(50), 1], FREE).bounds.tvar(0.9),
            "given_above",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
