"""From data to a whole model."""

import numpy as np
from scipy import stats

import pwl_numba as pwl
from pwl_numba.reinsurance import ExcessOfLoss, Programme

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
