"""Sums of dependent risks against gemact."""

from functools import partial

import numpy as np
from benchmarks.common import CLAYTON, SHAPES, clayton_sum, extra_memory
from gemact import lossaggregation

from comparisons.tools import race, table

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
    fixed, adaptive = [], []
    for dim, (depth, deepest) in DEPTHS.items():
        total, peer, rows = clayton_sum(dim), _gemact(dim), known[known[:, 0] == dim]
        calls = [partial(total.aep, 10, depth), partial(peer.cdf, 10, method="aep", n_iter=depth)]
        difference = abs(calls[0]() - calls[1]())
        ours, theirs, *tails = race(*calls, *(partial(total.sf, row[2]) for row in rows), rounds=3)
        memory = extra_memory(partial(total.aep, 10, deepest)) / 1e6
        fixed.append([dim, depth, 1000 * ours, theirs / ours, float(difference), deepest, memory])
        for (_, _, s, sf, _), seconds in zip(rows, tails, strict=True):
            result = total.estimate(s)
            adaptive.append(
                [
                    dim,
                    s,
                    result.method,
                    abs(result.sf / sf - 1),
                    result.error / sf,
                    1000 * seconds,
                    theirs / seconds,
                ]
            )
    table(
        "AEP at a fixed depth",
        ["d", "n", "ms", "gemact / ours", "difference", "deepest n", "extra MB there"],
        fixed,
    )
    header = [
        "d",
        "s",
        "method",
        "relative error",
        "reported",
        "ms",
        "gemact at the depth above / ours",
    ]
    table("`sf` with defaults, against independently computed tails", header, adaptive)
    var = partial(clayton_sum(5).value_at_risk, 0.999)
    table(
        "`value_at_risk(0.999)` of five risks",
        ["value", "s"],
        [[f"{var():.1f}", race(var, rounds=1)[0]]],
    )
