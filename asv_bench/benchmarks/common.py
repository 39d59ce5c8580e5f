"""Samples and probes that the benchmarks and the comparisons share."""

import contextlib
import tracemalloc

import numpy as np
from scipy import stats

import pwl_numba as pwl
from pwl_numba import examples

with contextlib.suppress(ImportError):  # older commits have no interpreter
    from pwl_numba.core import interpreter

    interpreter.stop()  # so that one call warms a benchmark up

STANDARD = {"treaty": examples.treaty, "lognormal": examples.lognormal, "pareto": examples.pareto}
FIRST_CALL = "import pwl_numba as pwl; pwl.compress(pwl.examples.lognormal(50_000))"
SHAPES = (0.9, 1.8, 2.6, 3.3, 4)
CLAYTON = {2: 1.2, 3: 0.4, 4: 0.2, 5: 0.3}


def clayton_sum(dim, **options):
    """Return a model of the AEP paper's Clayton tables."""
    return pwl.RiskSum(map(stats.lomax, SHAPES[:dim]), pwl.copulas.Clayton(CLAYTON[dim]), **options)


def constraint_2():
    """Return the Hermite paper's Constraint 2."""
    return [pwl.constraints.Moments(4), pwl.constraints.TailMean(0.025, "lower")]


def shards(count=1000, size=10_000):
    """Return samples of very different places and scales."""
    rng = np.random.default_rng(0)
    return [
        rng.normal(0, 5) + rng.lognormal(0, 1.5) * rng.lognormal(0, 0.7, size) for _ in range(count)
    ]


def merged(samples):
    """Summarise each sample alone, and merge the summaries."""
    total = pwl.Summary()
    for sample in samples:
        part = pwl.Summary()
        part.update(sample)
        total.merge(part)
    return total


def write_csv(path, rows):
    """Write a clean column of Pareto losses at full precision."""
    with open(path, "w") as stream:
        stream.write("loss\n")
        for seed in range(0, rows, 10**5):
            stream.write("\n".join(map(repr, examples.pareto(10**5, seed).tolist())) + "\n")


def extra_memory(call):
    """Return the most bytes that a warm call holds at once, numba's arrays included."""
    call()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
