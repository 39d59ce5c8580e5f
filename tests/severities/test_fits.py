"""Fits to claims, against published values and a likelihood written with SciPy's laws."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, stats

import pwl_numba as pwl
from pwl_numba import severities
from pwl_numba.severities import plots
from tests import data

LAWS = {
    "lognormal": stats.lognorm(1.2, scale=50),
    "gamma": stats.gamma(1.7, scale=50),
    "weibull": stats.weibull_min(0.7, scale=50),
    "lomax": stats.lomax(2.5, scale=100),
    "loglogistic": stats.fisk(2.2, scale=50),
    "burr": stats.burr12(1.5, 2, scale=80),
}
families = pytest.mark.parametrize("family", LAWS)


def reported(family, size=1500):
    """Return claims with a threshold and a limit for each."""
    rng = np.random.default_rng(1)
    claims, low = LAWS[family].rvs(size, rng), rng.choice([0, 5, 20], size)
    high = rng.choice([200, 1000, np.inf], size)
    return [each[claims > low] for each in (np.minimum(claims, high), low, high)]


def plain_likelihood(family, claims, low, high):
    """Return the log-likelihood as a function of the logarithms of the shapes and the scale."""

    def at(logs):
        *shapes, scale = np.exp(logs)
        law = LAWS[family].dist
        own = [f(claims, *shapes, scale=scale) for f in (law.logsf, law.logpdf)]
        return np.sum(np.where(claims == high, *own) - law.logsf(low, *shapes, scale=scale))

    return at


def logs_of(fitted):
    return np.log([*fitted._shapes, fitted._scale])


@families
@pytest.mark.parametrize("size", [1500, 8000])
def test_the_maximum_and_its_errors(family, size):
    claims, low, high = reported(family, size)
    fitted = severities.fit(claims, family, threshold=low, limit=high)
    plain, best = plain_likelihood(family, claims, low, high), logs_of(fitted)
    assert fitted.log_likelihood == approx(plain(best), rel=1e-12)
    steps = 1e-3 * np.eye(best.size)
    curvature = [
        [
            plain(best + a + b) - plain(best + a - b) - plain(best - a + b) + plain(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    covariance = np.linalg.inv(np.array(curvature) / -4e-6)
    slope = np.array([plain(best + h / 100) - plain(best - h / 100) for h in steps]) / 2e-5
    assert np.abs(covariance @ slope).max() < 1e-5
    errors = np.sqrt(np.diag(covariance))
    errors = (
        errors[::-1] * [1, math.exp(best[0])] if family == "lognormal" else errors * np.exp(best)
    )
    assert list(fitted.standard_errors.values()) == approx(errors, rel=2e-3)
    law = LAWS[family].dist(*fitted._shapes, scale=fitted._scale)
    assert [fitted.mean(), fitted.pdf(30), fitted.isf(1e-4)] == approx(
        [law.mean(), law.pdf(30), law.isf(1e-4)]
    )


@families
def test_an_interval_ends_where_the_likelihood_has_dropped(family):
    claims, low, high = reported(family, 600)
    fitted = severities.fit(claims, family, threshold=low, limit=high)
    plain, law = plain_likelihood(family, claims, low, high), LAWS[family].dist

    def tvar(*shapes):
        levels = 0.01 * np.exp(-(t := np.linspace(0, 60, 601)))
        return float(
            np.trapezoid(law.isf(levels, *shapes) * np.exp(-t), t) / np.trapezoid(np.exp(-t), t)
        )

    for end, figure in (
        (fitted.confidence.value_at_risk(0.99)[0], lambda *shapes: law.isf(0.01, *shapes)),
        (fitted.confidence.tvar(0.99)[1], tvar),
    ):
        found = optimize.minimize(
            lambda logs, end=end, figure=figure: (
                -plain([*logs, math.log(end / figure(*np.exp(logs)))])
            ),
            logs_of(fitted)[:-1],
            method="Nelder-Mead",
            options={"xatol": 1e-3, "fatol": 1e-3},
        )
        assert fitted.log_likelihood + found.fun == approx(1.92073, abs=0.02)


@settings(max_examples=12)
@given(st.sampled_from(list(LAWS)), st.integers(-12, 12))
def test_the_unit_of_money_does_not_matter(family, power):
    (claims, low, high), unit = reported(family, 600), 10.0**power
    one, other = (
        severities.fit(k * claims, family, threshold=k * low, limit=k * high) for k in (1, unit)
    )
    assert other.ppf(0.999) == approx(unit * one.ppf(0.999), rel=1e-5)


def test_the_danish_claims():
    claims = data.shared("danish_fire")
    plain, cut = (severities.fit(claims, "lognormal", threshold=low) for low in (0, 1))
    assert [*plain.parameters.values(), plain.log_likelihood] == approx(
        [0.78695, 0.716555, -4057.897]
    )
    assert [*cut.parameters.values(), cut.log_likelihood] == approx([-4.62377, 2.184357, -3342.62])
    assert cut.given_above(1).ppf(0.999) == approx(83.6, abs=0.05)
    capped = severities.fit(np.minimum(claims, 20), "lomax", threshold=1, limit=20)
    assert list(capped.parameters.values()) == approx([1.616568, 0.500542])
    tail = severities.fit_tail(claims, 10)
    assert list(tail.parameters.values()) == approx([0.496986, 6.975468])
    assert tail.risk(0.99)[:2] == approx((27.29, 58.24), abs=5e-4)
    assert tail.confidence.value_at_risk(0.99) == approx((23.28, 33.21), abs=5e-3)
    assert pwl.Compound(stats.poisson(197), tail).risk(0.999)[:2] == approx((2036.76, 3374.7), 1e-5)
    assert severities.fit_tail(claims, 20).confidence.tvar(0.999)[1] == math.inf


def test_a_single_parameter_pareto():
    claims, low = [1200, 1500, 2400, 3000, 5000], [1000, 1000, 2000, 1000, 2000]
    for limit, shape in ((math.inf, 1.795325), (5000, 1.43626)):
        fitted = severities.fit(claims, stats.pareto, threshold=low, limit=limit)
        assert fitted.parameters == approx({"shape": shape}) and fitted.support()[0] == 1000
    assert severities.fit(claims, "Pareto").support()[0] == 1200


@pytest.mark.slow
def test_intervals_of_a_tail_cover():
    rng, law = np.random.default_rng(0), stats.genpareto(0.5, 10, 7)
    samples = (np.append(np.full(3800, 5.0), law.rvs(200, rng)) for _ in range(600))
    ends = np.array([severities.fit_tail(x, 10).confidence.value_at_risk(0.999) for x in samples])
    assert np.mean((ends[:, 0] < law.isf(0.02)) & (law.isf(0.02) < ends[:, 1])) > 0.92


def test_doubtful_fits_warn_and_compare_notes_them():
    light, heavy = (law.rvs(500, 0) for law in (stats.gamma(3), stats.lomax(0.6)))
    with pytest.warns(pwl.AccuracyWarning, match="boundary"):
        fitted = severities.fit(light, "lomax")
    assert fitted.mean() == approx(light.mean(), 1e-3) and math.isnan(
        fitted.standard_errors["shape"]
    )
    with pytest.raises(ValueError, match="no intervals"):
        fitted.confidence.mean()
    with pytest.warns(pwl.AccuracyWarning, match="infinite mean.*net_of"):
        assert severities.fit_tail(heavy, 5).net_of(100).mean() < 100
    with pytest.warns(pwl.AccuracyWarning, match="too narrow"):
        severities.fit_tail(light, 4).confidence.value_at_risk(0.8)
    notes = severities.compare(light).to_frame()["note"]
    assert (notes.index[0], notes["gamma"], notes["lomax"]) == ("gamma", "", "ran to a boundary")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: severities.fit([3, 1, 4], threshold=2), "below its threshold in row 1"),
        (lambda: severities.fit([3, 1, 4], limit=[5, 5, 3]), "above its limit in row 2"),
        (lambda: severities.fit([3, 0, 4]), "not positive in row 1"),
        (lambda: severities.fit([3, np.nan, 4]), "NaN .* position 1"),
        (lambda: severities.fit([3, 1], threshold=[0, np.nan]), "missing in row 1"),
        (lambda: severities.fit([3, 1], threshold=[0]), "one for each"),
        (lambda: severities.fit([3, 3, 5], limit=5), "two claims of different sizes"),
        (lambda: severities.fit([3, 1], "normal"), "family must be one of"),
        (lambda: severities.fit(np.broadcast_to(1.0, 10**7 + 1)), "10,000,000"),
        (lambda: severities.fit(pd.Series([3, 4]), limit=pd.Series([9, 4], [1, 0])), "labels"),
        (lambda: severities.fit_tail(range(30), 25), "too few .*: 4, .* below 20"),
        (lambda: severities.fit_tail(range(30), 5, limit=[9, 9, 2] + [99] * 27), "row 2"),
        (lambda: severities.plot_thresholds([1, 2] * 30), "too few different"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_stored_fit_keeps_its_claims(tmp_path):
    claims, low, high = reported("lomax", 300)
    fits = {
        "law": severities.fit(claims, "lomax", threshold=low, limit=high),
        "tail": severities.fit_tail(claims, 30, limit=high),
    }
    pwl.save(tmp_path / "fits.json", fits)
    for copies in (pwl.load(tmp_path / "fits.json"), pickle.loads(pickle.dumps(fits))):
        for name, fit in fits.items():
            assert copies[name].confidence.value_at_risk(0.99) == fit.confidence.value_at_risk(0.99)


def test_the_plotted_claims_allow_for_thresholds_and_limits():
    claims, low, high = reported("weibull", 40_000)
    x, sf = plots.observed_sf(severities.fit(claims, "weibull", threshold=low, limit=high)._records)
    assert sf[sf > 0.01] == approx(LAWS["weibull"].sf(x[sf > 0.01]), rel=0.15)


def test_an_interval_reaches_a_limiting_case():
    losses = stats.lomax(2.5, scale=30).rvs(120, random_state=5)
    fitted = severities.fit(np.minimum(losses[losses > 8], 150), "gamma", threshold=8, limit=150)
    assert fitted.confidence.value_at_risk(0.99) == approx((0, 168.98), abs=0.01)
    assert fitted.confidence.mean() == approx((0, 27.96), abs=0.01)
