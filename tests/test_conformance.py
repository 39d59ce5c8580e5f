"""Every kind of distribution answers every public question, and its answers fit together."""

import copy
import inspect
import math
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import pwl_numba as pwl
from pwl_numba import Compound, RiskSum, copulas, severities
from pwl_numba.core.composite import KINDS
from pwl_numba.reinsurance import ExcessOfLoss, Programme

RTOL = 1e-3


def year():
    return Compound(stats.binom(3, 0.9, 1), stats.gamma(2), rtol=RTOL)


EXAMPLES = {
    "PiecewiseLinear": lambda: pwl.compress(pwl.examples.lognormal(2000), quantile_accuracy=0.01),
    "Adapted": lambda: pwl.as_distribution(stats.gamma(3)),
    "Transformed": lambda: 1 + 2 * pwl.mixture([stats.gamma(3), stats.weibull_min(2)]),
    "HermiteDensity": lambda: pwl.HermiteDensity.fit(pwl.examples.lognormal(300), degree=6),
    "RiskSum": lambda: RiskSum([stats.gamma(2), stats.gamma(3)], copulas.Frank(2), rtol=RTOL),
    "Compound": year,
    "TransformedTotal": lambda: 2 + 3 * year(),
    "LargestClaim": lambda: year().largest_claim,
    "EventLoss": lambda: pwl.EventLoss([1, 2], [10, 30], [8, 12], 200),
    "FittedSeverity": lambda: severities.fit(stats.fisk(5).rvs(200, random_state=0), "loglogistic"),
    "FittedTail": lambda: severities.fit_tail(stats.expon().rvs(300, random_state=2), 1),
    "LayeredTotal": lambda: Programme({"x": ExcessOfLoss(1, 2, 0.5, 1)}).apply(year()).net,
}


def near(expected):
    return pytest.approx(expected, rel=5 * RTOL)


def area(dist, low, high):
    x = np.linspace(low, high, 201)
    return dist.sf((x[1:] + x[:-1]) / 2) @ np.diff(x)


def drawn(ax):
    plt.close(ax.figure)
    return len(ax.lines) > 0


def holds(interval, value):
    return interval[0] - 1e-9 <= value <= interval[1] + 1e-9


#: For each question, a check on a distribution `d` whose VaR at 0.9 is `x`.
CHECKS = {
    "value_at_risk": lambda d, x: d.value_at_risk([[0.9]]).tolist() == [[x]],
    "ppf": lambda d, x: d.ppf(0.9) == x and math.isnan(d.ppf(2)),
    "isf": lambda d, x: d.isf(0.1) == near(x),
    "cdf": lambda d, x: d.cdf(x) == near(0.9),
    "sf": lambda d, x: d.sf(x) + d.cdf(x) == near(1),
    "logcdf": lambda d, x: math.exp(d.logcdf(x)) == near(d.cdf(x)),
    "logsf": lambda d, x: math.exp(d.logsf(x)) == near(d.sf(x)),
    "estimate": lambda d, x: d.estimate(x)[:2] == (d.cdf(x), d.sf(x)) and d.estimate(x).converged,
    "pdf": lambda d, x: d.pdf(x) == pytest.approx(50 * (d.sf(x) - d.sf(1.02 * x)) / x, rel=0.3),
    "logpdf": lambda d, x: math.exp(d.logpdf(x)) == near(d.pdf(x)),
    "median": lambda d, x: d.cdf(d.median()) == near(0.5),
    "interval": lambda d, x: d.interval(0.8)[1] == near(x),
    "support": lambda d, x: d.support()[0] < x < d.support()[1],
    "return_level": lambda d, x: d.return_level(10) == near(x),
    "stop_loss": lambda d, x: d.stop_loss(x / 2) - d.stop_loss(x) == near(area(d, x / 2, x)),
    "tvar": lambda d, x: d.tvar(0.9) == near(x + 10 * d.stop_loss(x)),
    "risk": lambda d, x: d.risk(0.9)[:2] == (x, d.tvar(0.9)) and d.risk(0.9).converged,
    "spectral": lambda d, x: d.spectral(lambda p: 10 * (p > 0.9)) == near(d.tvar(0.9)),
    "mean": lambda d, x: d.mean() == near(0.1 * d.tvar(0.9) + 0.9 * d.tvar(0.9, "lower")),
    "expect": lambda d, x: d.expect(lb=x, conditional=True) == near(d.tvar(0.9)),
    "var": lambda d, x: d.var() == near(d.expect(lambda v: (v - d.mean()) ** 2)),
    "std": lambda d, x: d.std() ** 2 == near(d.var()),
    "moment": lambda d, x: d.moment(2) == near(d.var() + d.mean() ** 2),
    "stats": lambda d, x: d.stats() == near((d.mean(), d.var())),
    "rvs": lambda d, x: abs((d.rvs(10_000, 0) > x).mean() - 0.1) < 0.015,
    "to_pwl": lambda d, x: d.to_pwl().tvar(0.9) == near(d.tvar(0.9)),
    "layer": lambda d, x: d.layer(x / 2, x / 2).mean() == near(area(d, x / 2, x)),
    "net_of": lambda d, x: d.net_of(x).mean() == near(d.mean() - d.stop_loss(x)),
    "given_above": lambda d, x: d.given_above(x).mean() == near(d.tvar(0.9)),
    "bounds": lambda d, x: (
        holds(d.bounds.value_at_risk(0.9), x)
        and holds(d.bounds.tvar(0.9), d.tvar(0.9))
        and holds(d.bounds.stop_loss(x), d.stop_loss(x))
    ),
    "plot": lambda d, x: drawn(d.plot()),
    "plot_return_levels": lambda d, x: drawn(d.plot_return_levels(100)),
}


def test_no_kind_and_no_question_is_left_out():
    kinds = {
        name
        for name, kind in KINDS.items()
        if issubclass(kind, pwl.Distribution) and kind.__module__.count(".") < 2
    }
    assert kinds - {"Distribution"} == set(EXAMPLES)
    assert {name for name in vars(pwl.Distribution) if name[0] != "_"} == set(CHECKS)


@pytest.mark.parametrize("kind", EXAMPLES)
def test_every_question(kind):
    dist = EXAMPLES[kind]()
    x = dist.value_at_risk(0.9)
    assert type(dist).__name__ == kind
    assert [name for name, check in CHECKS.items() if not check(dist, x)] == []
    assert all(inspect.getdoc(getattr(type(dist), name)) for name in CHECKS)


@pytest.mark.parametrize("kind", EXAMPLES)
def test_every_way_to_copy(kind, tmp_path):
    dist = EXAMPLES[kind]()
    pwl.save(tmp_path / "model.json", dist)
    copies = (
        pwl.load(tmp_path / "model.json"),
        pickle.loads(pickle.dumps(dist)),
        copy.deepcopy(dist),
    )
    assert all(each == dist and each.tvar(0.9) == dist.tvar(0.9) for each in copies)
