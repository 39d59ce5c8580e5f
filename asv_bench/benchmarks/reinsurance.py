"""A tower of three layers, on a model and on events."""

import numpy as np
from scipy import stats

import pwl_numba as pwl
from pwl_numba.reinsurance import ExcessOfLoss, Programme


class Tower:
    def setup(self):
        layers = {"first": (10, 15), "second": (25, 75), "third": (100, 400)}
        self.tower = Programme(
            {name: ExcessOfLoss(*terms, reinstatements=[1]) for name, terms in layers.items()}
        )
        rng = np.random.default_rng(0)
        self.events = rng.integers(10**5, size=10**6) + 1, rng.lognormal(0, 1.5, 10**6)
        self.time_events()
        self.time_net()

    def time_events(self):
        self.tower.apply_to_events(*self.events, 10**5)

    def time_net(self):
        claims = pwl.Compound(stats.poisson(10), stats.lognorm(1.5), rtol=1e-3)
        self.tower.apply(claims).net.risk(0.995)
