"""Sums of dependent risks against gemact."""

from functools import partial

import numpy as np
from benchmarks.common import CLAYTON, SHAPES, clayton_sum, extra_memory
from gemact import lossaggregation

from comparisons.report import table
from comparisons.tools import duel, race

DEPTHS = {2: (13, 16), 3: (11, 13), 4: (6, 7), 5: (5, 6)}  # for time, and for memory


def _gemact(dim):
    margins = [{"c": 1 / shape, "scale": 1 / shape, "loc": 0} for shape in SHAPES[:dim]]
    return lossaggregation.LossAggregation(
        copula=lossaggregation.Copula(dist="clayton", par={"par": CLAYTON[dim], "dim": dim}),
        margins=lossaggregation.Margins(dist=["genpareto"] * dim, par=margins),
    )


def run(options):
    path = options.data / "clayton_pareto_tail.csv"
    known = np.loadtxt(path, delimiter=",", skiprows=1) if path.exists() else np.empty((0, 5))
    cases, fixed, tails = [], [], []
    for dim, (depth, deepest) in DEPTHS.items():
        total, peer = clayton_sum(dim), _gemact(dim)
        cases.append(
            (partial(total.aep, 10, depth), partial(peer.cdf, 10, method="aep", n_iter=depth))
        )
        memory = extra_memory(partial(total.aep, 10, deepest)) / 1e6
        fixed.append([dim, depth, float(abs(cases[-1][0]() - cases[-1][1]())), deepest, memory])
    duel("AEP at a fixed depth, 2 risks", "gemact", cases[:1], rounds=3)
    duel("AEP at a fixed depth, 3 to 5 risks", "gemact", cases[1:], rounds=3)
    table(
        "AEP at a fixed depth",
        ["d", "n", "difference from gemact", "deepest n", "extra MB there"],
        fixed,
    )
    for dim, _, s, sf, _ in known:
        result = (call := lambda d=int(dim), s=s: clayton_sum(d).estimate(s))()
        errors = abs(result.sf / sf - 1), result.error / sf
        tails.append([int(dim), s, result.method, *errors, 1000 * race(call, rounds=3)[0]])
    header = ["d", "s", "method", "relative error", "reported", "ms"]
    table("A new sum and one `sf`, against independently computed tails", header, tails)
