"""Random models of every kind, each with a twin that lists its outcomes on the integers."""

import math
import tempfile
from collections import defaultdict
from decimal import Decimal
from pathlib import Path

import numpy as np
from scipy import stats

import pwl_numba as pwl
from pwl_numba import copulas
from pwl_numba.reinsurance import ExcessOfLoss, Programme, QuotaShare, StopLoss

UNITS = "0.001", "0.1", "0.35", "1", "7", "2500", "1000000", "1000000000"
COPULAS = [
    (copulas.Independence(), lambda u, v: u * v),
    (copulas.Comonotone(), np.minimum),
    (copulas.Countermonotone(), lambda u, v: np.maximum(u + v - 1, 0)),
    (copulas.Clayton(2), lambda u, v: (u**-2.0 + v**-2.0 - 1) ** -0.5),
    (copulas.Gumbel(2), lambda u, v: np.exp(-np.hypot(np.log(u), np.log(v)))),
]


class Twin:
    """Whole numbers and their probabilities."""

    def __init__(self, values, masses):
        values, places = np.unique(np.ravel(values), return_inverse=True)
        masses = np.bincount(places, np.ravel(masses))
        kept = masses > 1e-30
        self.values, self.masses = values[kept], masses[kept] / masses[kept].sum()
        self.levels = np.cumsum(self.masses).clip(0, 1)

    def mapped(self, function):
        return Twin(function(self.values), self.masses)

    def mean_of(self, function):
        return float(function(self.values) @ self.masses)

    def quantile(self, p):
        return int(self.values[np.searchsorted(self.levels, p)])

    def plus(self, other, copula=None):
        masses = np.outer(self.masses, other.masses)
        if copula:
            joint = copula(self.levels[:, None], other.levels)
            masses = np.diff(np.diff(joint, axis=0, prepend=0), axis=1, prepend=0)
            masses[masses < 2e-15] = 0  # rounding
        return Twin(self.values[:, None] + other.values, masses)

    def compounded(self, counts):
        powers = [Twin([0], [1.0])]
        for _ in counts[1:]:
            powers.append(powers[-1].plus(self))
        return mixed(powers, counts)


def mixed(twins, weights):
    masses = [weight * twin.masses for twin, weight in zip(twins, weights, strict=True)]
    return Twin(np.concatenate([twin.values for twin in twins]), np.concatenate(masses))


class Builder:
    """Makes a model and its twin. An amount in the model is a whole number of units, on paper."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.unit = Decimal(self.pick(UNITS))

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def whole(self, low, high):
        return int(self.random.integers(low, high + 1))

    def amount(self, count):
        return float(self.unit * Decimal(str(count)))

    def model(self, depth):
        if not depth:
            return self.pick([self.listed, self.listed, self.counted])()
        kinds = [self.line, self.net_of, self.layer, self.given_above, self.mixture, self.loaded]
        kinds += [self.total, self.total, self.compound, self.compound, self.treaty, self.treaty]
        return self.pick(kinds)(depth - 1)

    def listed(self):
        values = self.random.integers(0, 13, self.whole(1, 4))
        weights = self.random.integers(1, 30, values.size)
        sample = [self.amount(value) for value in values]
        return pwl.PiecewiseLinear.from_sample(sample, weights=weights), Twin(values, weights)

    def count(self):
        mean = self.pick([0.1, 0.7, 2])
        law = self.pick([stats.poisson(mean), stats.binom(3, mean / 3)])
        return law, law.pmf(np.arange(law.isf(1e-15) + 3))

    def counted(self):
        law, masses = self.count()
        return self.amount(1) * pwl.as_distribution(law), Twin(np.arange(masses.size), masses)

    def line(self, depth):
        (dist, twin), shift = self.model(depth), self.whole(-9, 20)
        factor = self.pick([-2, -1, -1, 1, 3])
        return self.amount(shift) + factor * dist, twin.mapped(lambda x: shift + factor * x)

    def _terms(self, twin):
        return twin.quantile(self.random.uniform(0.2, 0.98)), self.whole(1, 9)

    def net_of(self, depth):
        dist, twin = self.model(depth)
        start, limit = self._terms(twin)
        net = twin.mapped(lambda x: x - np.clip(x - start, 0, limit))
        return dist.net_of(self.amount(start), self.amount(limit)), net

    def layer(self, depth):
        dist, twin = self.model(depth)
        start, limit = self._terms(twin)
        paid = twin.mapped(lambda x: np.clip(x - start, 0, limit))
        return dist.layer(self.amount(start), self.amount(limit)), paid

    def given_above(self, depth):
        dist, twin = self.model(depth)
        threshold = twin.quantile(self.random.uniform(0.1, 0.9))
        if (masses := twin.masses * (twin.values > threshold)).sum() < 1e-3:
            return dist, twin
        return dist.given_above(self.amount(threshold)), Twin(twin.values, masses)

    def mixture(self, depth):
        dists, twins = zip(self.model(depth), self.model(self.whole(0, depth)), strict=True)
        weights = self.whole(1, 9), self.whole(1, 9)
        return pwl.mixture(dists, weights), mixed(twins, weights)

    def loaded(self, depth):
        dist, twin = self.model(depth)
        with tempfile.TemporaryDirectory() as folder:
            pwl.save(path := Path(folder, "model.json"), dist)
            return pwl.load(path), twin

    def total(self, depth):
        (first, left), (second, right) = self.model(depth), self.model(self.whole(0, depth))
        copula, formula = self.pick(COPULAS)
        return pwl.RiskSum([first, second], copula), left.plus(right, formula)

    def compound(self, depth):
        (claim, twin), (law, counts) = self.model(depth), self.count()
        return pwl.Compound(law, claim), twin.compounded(counts)

    def treaty(self, depth):
        """Return one side of a layer with annual terms, with or without further treaties."""
        (claim, twin), (law, counts) = self.listed(), self.count()
        start, limit, deductible, times = (self.whole(*r) for r in ((0, 8), (1, 5), (0, 4), (0, 2)))
        terms = self.amount(start), self.amount(limit), 1, self.amount(deductible), [1] * times
        years, outcomes = {(0, 0): 1.0}, []  # by the gross loss and the loss to the layer
        for chance in counts:
            following = defaultdict(float)
            for (gross, layer), mass in years.items():
                outcomes.append((gross, layer, chance * mass))
                for x, share in zip(twin.values.tolist(), twin.masses, strict=True):
                    following[gross + x, layer + min(max(x - start, 0), limit)] += mass * share
            years = following
        gross, layer, masses = map(np.array, zip(*outcomes, strict=True))
        ceded = np.clip(layer - deductible, 0, limit * (times + 1))
        stages, net = [{"layer": ExcessOfLoss(*terms)}], gross - ceded
        if depth and self.whole(0, 1):
            stop = self.whole(0, 15), self.whole(1, 20)
            stages += [{"stop": StopLoss(*map(self.amount, stop))}, {"quota": QuotaShare(0.5)}]
            net = net - np.clip(net - stop[0], 0, stop[1])
        cession = Programme(*stages).apply(pwl.Compound(law, claim))
        if not self.whole(0, 2):
            return cession.ceded["layer"], Twin(ceded, masses)
        return (2 * cession.net if len(stages) > 1 else cession.net), Twin(net, masses)


def questions(builder, twin):
    """Yield a name, a function of a model, the twin's answer, and the least size of an answer."""
    unit, mean = builder.amount(1), twin.mean_of(lambda x: x)
    variance = twin.mean_of(lambda x: (x - mean) ** 2)
    spread = unit * max(math.sqrt(variance), 1)
    p = builder.pick([0.3137, 0.8123, 0.95017, 0.995013, 0.99913])
    k = twin.quantile(p)
    x, above = builder.amount(k), twin.mean_of(lambda v: v > k)
    excess = twin.mean_of(lambda v: np.maximum(v - k, 0))
    survival = np.cumsum(twin.masses[:0:-1])[::-1]
    price = twin.values[0] + np.diff(twin.values) @ survival**0.8
    hazard = pwl.distortions.ProportionalHazard(0.8)
    yield "mean", lambda d: d.mean(), unit * mean, spread
    yield "var", lambda d: d.var(), unit**2 * variance, 1e-6 * unit**2
    yield "VaR", lambda d: d.value_at_risk(p), x, spread
    yield "TVaR", lambda d: d.tvar(p), x + unit * excess / (1 - p), spread
    yield "sf", lambda d: d.sf(x), above, 1e-8
    yield "cdf", lambda d: d.cdf(builder.amount(k - 0.5)), twin.mean_of(lambda v: v < k), 1e-8
    yield "stop loss", lambda d: d.stop_loss(x), unit * excess, 1e-8 * spread
    yield "price", lambda d: d.spectral(hazard), unit * price, spread
    yield "table", lambda d: d.to_pwl(1e-4).tvar(p), x + unit * excess / (1 - p), spread
    yield "expect", lambda d: d.expect(np.abs), unit * twin.mean_of(np.abs), 1e-6 * spread


def random_tree(builder, depth=2):
    """Return a sum of sums, whose leaves are small models of any kind."""
    copula = builder.pick([*(pair[0] for pair in COPULAS), copulas.StudentT(0.5, 4)])
    first = random_tree(builder, depth - 1) if depth > 1 else builder.model(builder.whole(0, 1))[0]
    return pwl.RiskSum([first, builder.model(builder.whole(0, 1))[0]], copula, rtol=1e-3)
