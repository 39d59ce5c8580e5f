import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import special, stats

import pwl_numba as pwl
from pwl_numba.constraints import Linear, MomentCombination, Moments, Quantile, TailMean
from pwl_numba.hermite import solve
from tests import data
from tests.hermite.test_density import polynomials

fit = pwl.HermiteDensity.fit
RETURNS = 0.01 * np.random.default_rng(1).standard_t(4, 1500)
LOSSES = 1000 * np.random.default_rng(1).lognormal(0, 0.9, 1500) + 50
BOTH_SIGNS = pytest.mark.parametrize("sample", [RETURNS, LOSSES, -LOSSES], ids=["t", "+", "-"])


def scores(dist, size):
    return dist.ppf((np.arange(size) + 0.5) / size)


def integral(density, function, low=-np.inf, high=np.inf):
    """Integrate against the pdf in the data's units, on panels that widen geometrically."""
    steps = density.scale * np.geomspace(1e-7, 1e9, 3000)
    origin = density.mapping["origin"]
    edges = np.unique(np.clip(origin + np.r_[-steps, 0, steps], low, high))
    nodes, weights = special.roots_legendre(10)
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (1 + nodes)
    return (half * weights * function(x) * density.pdf(x)).sum()


@BOTH_SIGNS
def test_interface_against_quadrature(sample):
    density = fit(sample)
    assert density.reference == "fitted"
    assert integral(density, np.ones_like) == approx(1, abs=1e-10)
    for p in (1e-6, 0.3, 0.995):
        x = density.ppf(p)
        assert (density.cdf(x), density.isf(1 - p)) == approx((p, x), rel=1e-8)
        assert density.sf(x) == approx(integral(density, np.ones_like, low=x), rel=1e-9)
        assert density.tvar(p) == approx(integral(density, lambda t: t, low=x) / (1 - p), rel=1e-7)
        assert density.tvar(p, "lower") == approx(integral(density, lambda t: t, high=x) / p)
        assert density.stop_loss(x) == approx((1 - p) * (density.tvar(p) - x))
    mean = integral(density, lambda t: t)
    second, third = (integral(density, lambda t, k=k: (t - mean) ** k) for k in (2, 3))
    assert density.stats("mvs") == approx((mean, second, third / second**1.5), rel=1e-6)
    assert density.moment(2) == approx(density.expect(np.square))
    assert density.spectral(lambda p: 10.0 * (p > 0.9)) == approx(density.tvar(0.9))
    assert density.tvar([0, 1]) == approx([mean, density.support()[1]])
    assert density.stop_loss([-1e12, 1e300]) == approx([mean + 1e12, 0])
    np.testing.assert_equal(density.ppf([0, 1, 2]), [*density.support(), np.nan])
    np.testing.assert_equal(density.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])
    np.testing.assert_equal(density.pdf([-np.inf, np.inf, np.nan]), [0, 0, np.nan])
    assert np.isfinite(density.logpdf(sample[0] * np.geomspace(1e-30, 1e30, 999))).all()
    assert stats.kstest(density.rvs(20_000, 0), density.cdf).statistic < 0.012
    assert len(density.plot_fit(sample)[2].lines) == 2 and density.full_wisd(sample) < 0.1


@BOTH_SIGNS
def test_constraints_hold_in_the_datas_units(sample):
    exact = pwl.PiecewiseLinear.from_sample(sample)
    stress = exact.tvar(0.975) + 0.05 * abs(exact.tvar(0.975))
    wanted = [Moments(3), TailMean(0.975, value=stress), TailMean(0.05, "lower"), Quantile(0.5)]
    wanted.append(MomentCombination([[0, 1]], [np.mean(sample**2)]))
    density = fit(sample, reference="fitted", constraints=wanted)
    for k in (1, 2, 3):
        assert integral(density, lambda t, k=k: t**k) == approx(np.mean(sample**k), rel=1e-8)
    found = density.tvar(0.975), density.tvar(0.05, "lower"), density.median()
    assert found == approx((stress, exact.tvar(0.05, "lower"), exact.median()), rel=1e-9)


@BOTH_SIGNS
def test_as_a_table_and_a_marginal(sample):
    density, levels = fit(sample), special.expit(np.linspace(-13.8, 13.8, 501))
    table, near = density.to_pwl(1e-4), {"rel": 1e-4, "abs": 1e-5 * density.std()}
    assert table.mean() == approx(density.mean(), rel=1e-12)
    assert table.ppf(levels) == approx(density.ppf(levels), **near)
    assert table.tvar(levels) == approx(density.tvar(levels), **near)
    total = pwl.RiskSum([density] * 2, pwl.copulas.Independence())
    s = 2 * density.ppf(0.9)
    assert total.sf(s) == approx(integral(density, lambda t: density.sf(s - t)), rel=2e-4)


def test_a_bound_at_zero():
    assert fit(LOSSES).support() == (0, np.inf) and fit(-LOSSES).support() == (-np.inf, 0)
    assert fit(LOSSES).cdf([-1, 0]).tolist() == fit(LOSSES).pdf([-1, 0]).tolist() == [0, 0]
    assert fit(np.append(LOSSES, 0)).pdf(0) > 0
    with pytest.raises(ValueError, match="past the bound"):
        fit(LOSSES, constraints=[Quantile(0.01, -5)])


def test_stored_in_a_form_that_older_releases_refuse(tmp_path):
    density, path = fit(LOSSES), tmp_path / "a.json"
    pwl.save(path, density)
    document = json.loads(path.read_text())
    assert (document["version"], document["distribution"]["type"]) == (2, "mapped_hermite")
    assert pwl.load(path) == pickle.loads(pickle.dumps(density)) == density
    m, x = document["distribution"]["mapping"], np.array([300.0, 5000])  # as the manual defines it
    u = (x - m["origin"]) / m["unit"]
    z = m["gamma"] + m["delta"] * np.arcsinh((u - m["bend"] ** 2 / u - m["xi"]) / m["width"])
    assert pwl.HermiteDensity(density.coefficients).cdf(z) == approx(density.cdf(x), rel=1e-12)
    m["delta"] = -1
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="delta"):
        pwl.load(path)


def test_cross_validation_against_refitting():
    z = np.random.default_rng(0).normal(size=60) / 2 + np.repeat([-1, 1], 30)
    terms, grid, logs = polynomials(z, 20), np.linspace(-9, 9, 181), []
    for q in solve._CANDIDATES:
        series = polynomials(grid, 20) @ solve.smoothed(terms.mean(0), q)
        mass = np.maximum(series, solve.FLOOR) @ stats.norm.pdf(grid)
        left = [terms[i] @ solve.smoothed(np.delete(terms, i, 0).mean(0), q) for i in range(60)]
        logs.append(np.log(np.maximum(left, solve.FLOOR) / mass))
    gaps = logs[np.argmax(np.mean(logs, 1))] - np.array(logs)
    expected = solve._CANDIDATES[gaps.mean(1) <= gaps.std(1) / 60**0.5].max()
    assert solve.cross_validated(terms.mean(0), z, np.full(60, 1 / 60), 60) == expected < 0.1


def test_a_sound_fit_is_the_papers():
    for sample in (scores(stats.norm, 5000), scores(stats.gamma(20), 300)):
        assert fit(sample) == fit(sample, reference="normal")
    assert fit(scores(stats.norm, 200), smoothing="cv").smoothing == 0.5


def test_never_a_silent_normal():
    sample = np.append(scores(stats.norm, 99), -10)
    assert fit(sample).cdf(-6) > 50 * stats.norm(sample.mean(), sample.std()).cdf(-6)
    with pytest.warns(pwl.AccuracyWarning, match="collapsed"):
        fit(sample, reference="normal")
    with pytest.raises(ValueError, match="'fitted'"):
        fit(LOSSES**2, constraints=[Linear([[1]], [0])])
    assert fit(scores(stats.expon, 500)).tvar(0.9) == approx(stats.expon.ppf(0.9) + 1, rel=0.08)


@pytest.mark.parametrize(("gap", "size"), [(2, 1000), (3, 200), (3, 10_000), (5, 2000)])
def test_two_modes(gap, size):
    rng, x = np.random.default_rng(1), np.linspace(-12, 12, 601)
    sample = rng.normal(size=size) + gap * rng.choice([-1, 1], size)
    truth = (stats.norm.pdf(x - gap) + stats.norm.pdf(x + gap)) / 2
    ours, kernel = (
        np.square(f(x) - truth).sum() for f in (fit(sample).pdf, stats.gaussian_kde(sample))
    )
    assert ours < kernel


@pytest.mark.parametrize("name", data.CLAIMS)
def test_claims(name):
    claims = data.shared(name)
    if name == "french_motor":  # a few fixed amounts make up much of it
        with pytest.warns(pwl.AccuracyWarning, match="tied values"):
            fit(claims)
    for sample in [np.log(claims)] + [claims] * (name != "french_motor"):
        exact = pwl.PiecewiseLinear.from_sample(sample)
        assert fit(sample).tvar([0, 0.9, 0.99]) == approx(exact.tvar([0, 0.9, 0.99]), rel=0.08)


@pytest.mark.parametrize("seed", [0, 2])
def test_tied_claims_are_as_likely_as_under_a_kernel_estimate(seed):
    logs = np.random.default_rng(seed).permutation(np.log(data.shared("french_motor")))
    held, kept = np.split(logs, [logs.size // 5])
    density = fit(kept, reference="fitted")
    assert density.logpdf(held).mean() > stats.gaussian_kde(kept).logpdf(held).mean() - 0.01
    assert density.std() == approx(kept.std(), rel=0.05)


@pytest.mark.parametrize("market", ["sp500", "nasdaq", "wti"])
def test_expected_shortfall_of_ten_years_of_returns(market):
    prices = pytest.importorskip(f"arch.data.{market}").load()
    returns = np.diff(np.log(prices.get("Adj Close", prices.iloc[:, 0]).dropna().to_numpy()))
    for start in range(0, returns.size - 2500, 800):
        window = np.sort(returns[start : start + 2500])
        error = np.maximum(window[24] - window, 0).std() / 0.01 / 50
        for reference in ("auto", "fitted"):
            found = fit(window, reference=reference).tvar(0.01, "lower")
            assert found == approx(window[:25].mean(), abs=2 * error)


def test_weights_count():
    x = np.linspace(0.01, 60, 6000)
    density = fit(x, weights=stats.lognorm(0.8).pdf(x))
    assert density.ppf([0.1, 0.99]) == approx(stats.lognorm(0.8).ppf([0.1, 0.99]), rel=0.04)


@pytest.mark.filterwarnings("ignore::pwl_numba.AccuracyWarning")
@given(
    st.sampled_from(sorted(set(data.SHAPES) - {"rare"})),
    st.sampled_from([5, 60, 4000]),
    st.sampled_from([2, 7, 60, "auto"]),
)
@settings(max_examples=25)
def test_any_fit_is_a_positive_density(shape, size, degree):
    sample = data.generated(shape, size)
    density = fit(sample, reference="fitted", degree=degree)
    series = polynomials(np.linspace(-14, 14, 2801), density.degree) @ density.coefficients
    assert series.min() > 0 and np.isfinite(density.logpdf(sample)).all()
    assert density.tvar(0.9) >= density.ppf(0.9) >= density.median()


def test_quantiles_of_a_cdf_that_falls_are_first_crossings():
    density = pwl.HermiteDensity([1, 0, 0, 0, 0, 0, 1.5])
    x, levels = np.linspace(-9, 9, 180_001), np.linspace(0.01, 0.99, 99)
    first = x[np.searchsorted(np.maximum.accumulate(density.cdf(x)), levels)]
    assert density.min_density < -0.05
    assert density.ppf(levels) == approx(first, abs=2e-4) == density.isf(1 - levels)
    with pytest.raises(ValueError, match="nonnegative=True"):
        pwl.HermiteDensity([1, 0, -1.5]).tvar(0.999)


def test_a_reference_that_sits_on_one_cluster_gives_way():
    sample = data.generated("gaps", 30)
    assert fit(sample).mean() == approx(sample.mean(), rel=0.2)
