"""Fits beside SciPy's, and a table of events beside its simulation."""

from functools import partial

import numpy as np
from benchmarks.common import extra_memory
from benchmarks.models import LAWS, event_table, fire_tower, mixture_of
from scipy import stats

import pwl_numba as pwl
from comparisons.report import table
from comparisons.tools import duel, race


def _simulated(rate, mean, sd, exposure, years=10**6):
    rng, share = np.random.default_rng(0), mean / exposure
    size = share * (1 - share) / (sd / exposure) ** 2 - 1
    period = np.repeat(np.arange(years), rng.poisson(rate.sum(), years))
    event = np.searchsorted(np.cumsum(rate) / rate.sum(), rng.random(period.size))
    losses = exposure[event] * rng.beta((share * size)[event], ((1 - share) * size)[event])
    tail = np.partition(np.bincount(period, losses, years), -years // 200)[-years // 200 :]
    return tail.min(), tail.mean()


def _fits():
    samples = {family: law.rvs(10**5, random_state=0) for family, law in LAWS.items()}
    cases = [
        (partial(pwl.severities.fit, x, family), partial(LAWS[family].dist.fit, x, floc=0))
        for family, x in samples.items()
    ]
    times = duel("Fit a family to 10⁵ claims", "SciPy's `fit`", cases, rounds=2)
    rows = []
    for (family, x), (ours, theirs), t in zip(samples.items(), cases, times, strict=True):
        gain = ours().log_likelihood - LAWS[family].dist.logpdf(x, *theirs()).sum()
        rows.append([family, 1000 * t[0], 1000 * t[2], round(gain, 6) + 0.0])
    table(
        "Fits to 10⁵ claims", ["family", "ms", "SciPy, ms", "our log-likelihood less SciPy's"], rows
    )


def run(_):
    _fits()
    events = event_table(30_000)

    def ours():
        return pwl.Compound.from_events(*events, rtol=1e-3).risk(0.995)

    task = "VaR and TVaR of 30,000 events with secondary uncertainty"
    duel(task, "10⁶ simulated years", [(ours, partial(_simulated, *events))], rounds=3)
    mixtures = [
        lambda count=count: pwl.Compound(stats.poisson(2), mixture_of(count)).risk(0.995)
        for count in (30, 300)
    ]
    few, many = race(*mixtures, rounds=2)
    risk, printing = race(
        lambda: fire_tower().net.risk(0.995), lambda: repr(fire_tower()), rounds=2
    )
    rows = [
        ["extra MB for 30,000 events", extra_memory(ours) / 1e6],
        ["time of a compound of 300 laws, over that of 30", many / few],
        ["time to print a cession, over that of its net's `risk`", printing / risk],
    ]
    table("Events, mixtures and cessions", ["figure", "value"], rows)
