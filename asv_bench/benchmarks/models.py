"""From data to a whole model."""

from functools import partial

import numpy as np
from scipy import stats

import pwl_numba as pwl
from pwl_numba.copulas import Gaussian, StudentT
from pwl_numba.reinsurance import ExcessOfLoss, Programme

from .books import model_book

LAWS = {
    "lognormal": stats.lognorm(1.2, scale=1e4),
    "gamma": stats.gamma(0.7, scale=1e4),
    "weibull": stats.weibull_min(0.6, scale=1e4),
    "lomax": stats.lomax(2.5, scale=1e4),
    "pareto": stats.pareto(2, scale=1e4),
    "loglogistic": stats.fisk(2, scale=1e4),
    "burr": stats.burr12(1.5, 2, scale=1e4),
}


def event_table(size):
    """Return the rates, means, deviations and exposures of storms, two a year in all."""
    rng = np.random.default_rng(0)
    rate, mean = 2 * rng.dirichlet(np.ones(size)), np.minimum(5 * (1 + rng.pareto(0.9, size)), 3000)
    return rate, mean, mean * rng.uniform(0.3, 1.2, size), mean * rng.uniform(3, 30, size)


def mixture_of(count):
    rng = np.random.default_rng(0)
    sizes = zip(rng.uniform(0.3, 1.5, count), 10 ** rng.uniform(1, 4, count), strict=True)
    return pwl.mixture([stats.lognorm(s, scale=scale) for s, scale in sizes])


def fire_claim():
    body = pwl.PiecewiseLinear.from_sample(1 + 1.4 * np.random.default_rng(0).pareto(1.6, 2167))
    return pwl.splice(body, stats.genpareto(0.497, 10, 6.975), 10, 0.05)


def fire_tower():
    layers = ExcessOfLoss(10, 20, 1, 20, [1] * 4), ExcessOfLoss(30, 70, reinstatements=[1, 1])
    return Programme(dict(enumerate(layers))).apply(pwl.Compound(stats.poisson(197), fire_claim()))


class Fits:
    params, param_names = list(LAWS), ["family"]

    def setup(self, family):
        self.claims = LAWS[family].rvs(10**5, random_state=0)

    def time_fit(self, family):
        pwl.severities.fit(self.claims, family)


class Lines:
    def setup(self):
        self.events = event_table(30_000)
        self.time_events()
        fire_tower().net.mean()

    def time_events(self):
        pwl.Compound.from_events(*self.events, rtol=1e-3).risk(0.995)

    peakmem_events = time_events

    def time_mixture_of_300(self):
        pwl.Compound(stats.poisson(2), mixture_of(300)).risk(0.995)

    def time_printing_a_cession(self):
        repr(fire_tower())


SCENARIOS = {"a": (0.005, 400), "b": (0.01, 250), "c": (0.002, 900), "d": (0.001, 1500)}


def group(fire_claims=None, storm_events=None):
    """Return a small insurer's model: seven risks, two treaties and three levels.

    Simulated data stand in for what is not given.
    """
    if fire_claims is None:
        fire_claims = 1 + 1.4 * np.random.default_rng(0).pareto(1.6, 2167)
    body = pwl.PiecewiseLinear.from_sample(fire_claims[fire_claims <= 10])
    claim = pwl.mixture([body, stats.genpareto(0.497, 10, 6.98)], [2058, 109]).net_of(500)
    compound, total = (partial(kind, rtol=1e-3) for kind in (pwl.Compound, pwl.RiskSum))
    fires = compound(stats.nbinom(100, 100 / 297), claim)
    events = event_table(1000) if storm_events is None else storm_events
    storms = pwl.Compound.from_events(*events, rtol=1e-3)
    fire_cover = Programme({"x": ExcessOfLoss(25, 175, reinstatements=[1, 1])})
    storm_cover = Programme({"x": ExcessOfLoss(50, 1000, share=0.95, reinstatements=[1])})
    first = [[1, 0.25, 0.5], [0.25, 1, 0.25], [0.5, 0.25, 1]]
    second = [[1, 0.5, 0.25], [0.5, 1, 0], [0.25, 0, 1]]
    lines = {
        "fire": fire_cover.apply(fires).net,
        "motor": compound(stats.nbinom(400, 0.4), stats.lognorm(1.2, scale=0.25)),
        "liability": 0.7 * compound(stats.poisson(40), stats.lomax(2.2, scale=6)),
    }
    nonlife = {
        "underwriting": total(lines, Gaussian(first)),
        "reserve": stats.lognorm(0.08, scale=1500),
        "storm": storm_cover.apply(storms).net,
    }
    risks = {
        "nonlife": total(nonlife, Gaussian(second)),
        "market": stats.t(5, -30, 80),
        "default": pwl.mixture([0, stats.beta(2, 2, scale=400)], [0.99, 0.01]),
    }
    return total(risks, StudentT(first, 5))


class Simulation:
    def setup(self):
        lines, corr = model_book(30)
        self.book, self.group = pwl.RiskSum(lines, StudentT(corr, 5)), group()
        self.table = np.random.default_rng(0).random((10**6, 12))
        self.time_group()

    def time_30_lines(self):
        self.book.simulate(10**6, 0)

    peakmem_30_lines = time_30_lines

    def time_group(self):
        self.group.simulate(10**6, 0)

    def time_reorder(self):
        pwl.reorder(self.table, Gaussian(0.3), 0)

    def time_lazy_years(self):
        pwl.compress_joint(self.book.simulate(2 * 10**6, 0, chunks=500_000))


def deep_tree(leaves=100, levels=5):
    """Return a tree of lumpy lines under Gaussian and t copulas."""
    (lines, corr), rng = model_book(30), np.random.default_rng(0)
    supply = (lines[k % 30] * float(rng.uniform(0.7, 1.3)) for k in range(leaves))

    def node(count, depth):
        if count == 1:
            return next(supply)
        width = min(count, max(2, round(count ** (1 / depth))))
        parts = [node(len(each), depth - 1) for each in np.array_split(range(count), width)]
        chosen = rng.choice(30, width, replace=False)
        own = corr[np.ix_(chosen, chosen)]
        return pwl.RiskSum(
            parts, StudentT(own, 5) if rng.random() < 0.5 else Gaussian(own), rtol=1e-3
        )

    return node(leaves, levels)


class Capital:
    number, repeat, timeout = 1, 3, 300  # a model keeps its work, so each timing needs a new one

    def setup(self):
        self.group = group()
        self.group.risk(0.995)
        lines, corr = model_book(12)
        self.book = pwl.RiskSum(lines, Gaussian(corr))

    def time_group(self):
        group().risk(0.995)

    def time_scenarios(self):
        self.group.with_scenarios(SCENARIOS).risk(0.99)

    def time_shares_by_leaf(self):
        self.group.allocate(0.995, leaves=True)

    def time_deep_tree(self):
        deep_tree().risk(0.995)

    peakmem_deep_tree = time_deep_tree

    def time_derivatives(self):
        self.book.correlation_sensitivity(0.995)
