"""Lumpy books: compressed lines under a matrix, loans, compounds and their layers."""

from functools import partial

import aggregate
import numpy as np
from benchmarks.books import model_book, simulated_lines
from scipy import stats

import pwl_numba as pwl
from comparisons.report import table
from comparisons.tools import duel, race
from pwl_numba import copulas


def _risk(lines, copula, rtol):
    return pwl.RiskSum(lines, copula, rtol=rtol).risk(0.995)


def _model_books():
    rows, books = [], {dim: model_book(dim) for dim in (5, 12, 30, 200)}
    for rtol, digits in ((1e-3, "three"), (1e-4, "four")):
        cases = {
            (dim, name): (
                partial(_risk, lines, copula, rtol),
                partial(simulated_lines, lines, corr),
            )
            for dim, (lines, corr) in books.items()
            for name, copula in (
                ("Gaussian", copulas.Gaussian(corr)),
                ("t", copulas.StudentT(corr, 5)),
            )
            if dim <= 30
        }
        task = f"5 to 30 lumpy lines under a matrix, {digits} digits"
        times = duel(task, "10⁶ simulations", cases.values(), rounds=1)
        rows += [
            [*key, rtol, 1000 * t[0], 1000 * t[2]] for key, t in zip(cases, times, strict=True)
        ]
    lines, corr = books[200]
    ours = partial(_risk, lines, copulas.Gaussian(corr), 1e-3)
    times = race(ours, partial(simulated_lines, lines, corr), rounds=1)
    rows.append([200, "Gaussian", 1e-3, *(1000 * t for t in times)])
    table(
        "Lumpy lines: a new sum and `risk(0.995)`",
        ["lines", "copula", "rtol", "ms", "simulation, ms"],
        rows,
    )
    new = partial(pwl.RiskSum, books[12][0], copulas.Gaussian(books[12][1]))
    times = race(
        lambda: new().allocate(0.995), lambda: new().to_pwl(), lambda: new().risk(0.995), rounds=1
    )
    return [
        [f"`{name}`, 12 lumpy lines", t, "`risk`", times[2]]
        for name, t in zip(("allocate", "to_pwl"), times, strict=False)
    ]


def _loans():
    rng = np.random.default_rng(0)
    sizes, chances = np.round(rng.lognormal(4, 1, 100), 1), rng.uniform(0.002, 0.05, 100)
    loans = [pwl.mixture([0, x], [1 - p, p]) for x, p in zip(sizes, chances, strict=True)]

    def simulate(block=50_000):
        limits, sums = stats.t.isf(chances, 4), []
        for _ in range(10**6 // block):
            z = 0.7**0.5 * rng.standard_normal((block, 100)) + 0.3**0.5 * rng.standard_normal(
                (block, 1)
            )
            sums.append((z > limits * np.sqrt(rng.chisquare(4, (block, 1)) / 4)) @ sizes)
        return np.partition(np.concatenate(sums), 995_000)[995_000:].mean()

    ours, theirs = race(partial(_risk, loans, copulas.StudentT(0.3, 4), 1e-3), simulate, rounds=1)
    return [["100 loans under a t copula, `rtol=1e-3`", ours, "10⁶ simulations", theirs]]


def _compounds():
    pairs = (0.25, 4), (0.05, 20), (0.05, 100)
    units = " ".join(f"agg A{s} {n} claims sev {s} * expon poisson" for n, s in pairs)

    def three():
        parts = [pwl.Compound(stats.poisson(n), stats.expon(scale=s)) for n, s in pairs]
        return _risk(parts, copulas.Independence(), 1e-4)

    duel(
        "VaR of three independent compounds",
        "`aggregate`",
        [(three, lambda: aggregate.build(f"port P {units}").q(0.995))],
        rounds=3,
    )
    year = partial(pwl.Compound, stats.poisson(10))
    one, other = (stats.exp(stats.Normal(mu=mu, sigma=1)) for mu in (0, 3))
    mixed, claim = stats.Mixture([one, other], weights=[0.95, 0.05]), stats.lognorm(1)
    first = race(lambda: year(claim).layer(20, 30), lambda: year(claim).risk(0.995), rounds=3)
    second = race(lambda: year(mixed).risk(0.995), lambda: year(one).risk(0.995), rounds=3)
    return [
        ["`layer` of a compound", first[0], "its `risk`", first[1]],
        ["a compound of a `Mixture`", second[0], "of one part", second[1]],
    ]


def run(_):
    rows = [
        [task, 1000 * a, peer, 1000 * b]
        for task, a, peer, b in _compounds() + _loans() + _model_books()
    ]
    table("Other work on lumpy risks", ["task", "ms", "beside", "ms"], rows)
