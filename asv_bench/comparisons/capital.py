"""Sums for real books, compound losses, shares and the range over dependence."""

from functools import partial

import aggregate
import numpy as np
import openturns as ot
from benchmarks.books import BOOKS, both, lognormals, simulated
from gemact import lossmodel
from scipy import stats

import pwl_numba as pwl
from comparisons.report import table
from comparisons.tools import duel, race

SIGMAS = np.linspace(0.3, 1.2, 10)


def _errors(found, reference):
    return [float(abs(a / b - 1)) for a, b in zip(found, reference, strict=True)]


def _books():
    cases = [(partial(both, *b[:2]), partial(simulated, *b[:2])) for b in BOOKS.values()]
    times = duel("VaR and TVaR of 8 to 50 risks", "10⁶ simulations", cases, rounds=2)
    rows = [
        [name, 1000 * t[0], *_errors(ours(), book[2:]), 1000 * t[2], max(_errors(peer(), book[2:]))]
        for (name, book), (ours, peer), t in zip(BOOKS.items(), cases, times, strict=True)
    ]
    header = ["book", "ms", "VaR error", "TVaR error", "simulation, ms", "its worse error"]
    table("A new sum, its VaR(0.995) and its TVaR(0.99)", header, rows)


def _openturns():
    total = ot.LinearCombinationDistribution([ot.LogNormal(0, s) for s in SIGMAS])
    return total.computeQuantile(0.995)[0]


def _aggregate(program):
    return aggregate.build(program).q(0.995)


def _gemact():
    return lossmodel.LossModel(
        frequency=lossmodel.Frequency(dist="poisson", par={"mu": 100}),
        severity=lossmodel.Severity(dist="lognormal", par={"shape": 1.5, "scale": 1.0}),
        aggr_loss_dist_method="fft",
        n_sev_discr_nodes=2**15,
        sev_discr_step=0.25,
        n_aggr_dist_nodes=2**16,
    ).ppf(0.995)


def _independent():
    ot.Log.Show(ot.Log.NONE)
    units = " ".join(f"agg A{k} 1 claim sev lognorm {s} fixed" for k, s in enumerate(SIGMAS))
    tasks = {
        ("10 independent lognormals", 40.420476): {
            "ours": lambda: pwl.RiskSum(lognormals(10), pwl.copulas.Independence()).ppf(0.995),
            "OpenTURNS": _openturns,
            "`aggregate`": partial(_aggregate, f"port P {units}"),
        },
        ("Poisson(100) claims of `lognorm(1.5)`", 689.9125): {
            "ours": lambda: pwl.Compound(stats.poisson(100), stats.lognorm(1.5)).ppf(0.995),
            "`gemact`": _gemact,
            "`aggregate`": partial(_aggregate, "agg C 100 claims sev lognorm 1.5 poisson"),
        },
    }
    rows = [
        [task, name, 1000 * seconds, *_errors([np.ravel(call())[0]], [reference])]
        for (task, reference), calls in tasks.items()
        for (name, call), seconds in zip(
            calls.items(), race(*calls.values(), rounds=3), strict=True
        )
    ]
    table("VaR(0.995) by convolution", ["task", "package", "ms", "relative error"], rows)


def _rearranged(dim, p, sizes):
    """Run the published rearrangement in NumPy: both versions of both cases, on given grids."""
    rng, found = np.random.default_rng(0), []
    for rows, (low, high), extreme in zip(sizes, ((0, p), (p, 1)), (np.max, np.min), strict=True):
        edges = stats.lomax(2).ppf(np.minimum(np.linspace(low, high, rows + 1), 1 - 0.005 / rows))
        for column in (edges[:-1], edges[1:]):
            matrix, last = rng.permuted(np.tile(column, (dim, 1)), axis=1), np.inf
            sums = matrix.sum(axis=0)
            while abs(extreme(sums) / last - 1) > 1e-4:
                last = extreme(sums)
                for risk in matrix:
                    sums -= risk
                    risk[np.argsort(sums)] = column[::-1]
                    sums += risk
            found.append(extreme(sums))
    return found


def _range():
    cases = []
    for dim in (8, 56):
        ours = partial(pwl.dependence_range, [stats.lomax(2)] * dim, 0.99)
        cases.append((ours, partial(_rearranged, dim, 0.99, ours().rows)))
    duel("Best and worst VaR of 8 and 56 risks", "NumPy on the same grid", cases, rounds=1)


def _shares_and_trees():
    rows = []
    for name in ("insurer, Gaussian", "insurer, t"):
        new = partial(pwl.RiskSum, *BOOKS[name][:2])
        times = race(lambda n=new: n().allocate(0.99), lambda n=new: n().risk(0.99), rounds=2)
        rows.append([f"`allocate`, {name}", 1000 * times[0], "`risk`", 1000 * times[1]])

    def tree():
        groups = [pwl.RiskSum(lognormals(10), pwl.copulas.Gumbel(1.2 + k / 5)) for k in range(5)]
        return both(groups, pwl.copulas.Gaussian(0.3), rtol=1e-3)

    times = race(tree, partial(simulated, *BOOKS["50 lognormals, Gaussian"][:2]), rounds=2)
    rows.append(["a tree of 5 × 10 risks", 1000 * times[0], "simulating 50", 1000 * times[1]])
    table("Shares and trees", ["task", "ms", "beside", "ms"], rows)


def run(_):
    _books()
    _independent()
    _range()
    _shares_and_trees()
