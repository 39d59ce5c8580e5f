"""Hermite densities against kernel density estimates."""

from functools import partial

import numpy as np
from benchmarks.common import constraint_2, extra_memory
from KDEpy import FFTKDE
from numpy.polynomial.hermite_e import hermevander
from scipy import stats

import pwl_numba as pwl
from comparisons.report import table
from comparisons.tools import duel, race

fit = pwl.HermiteDensity.fit
VARIANTS = {
    "default": {},
    "`Moments(4)`": {"constraints": [pwl.constraints.Moments(4)]},
    "`smoothing=0.01`": {"smoothing": 0.01},
}
TRUTHS = {  # equal mixtures
    "normal": [stats.norm()],
    "t(8)": [stats.t(8)],
    "two normals": [stats.norm(-1.5, 0.7), stats.norm(1.5, 1)],
}


def _squared_errors(parts, size, seed):
    rng, grid = np.random.default_rng(seed), np.linspace(-9, 9, 451)
    sample = np.choose(rng.integers(len(parts), size=size), [part.rvs(size, rng) for part in parts])
    truth = np.mean([part.pdf(grid) for part in parts], axis=0)
    try:
        ours = [fit(sample, **options).pdf(grid) for options in VARIANTS.values()]
    except ValueError:  # too heavy-tailed
        ours = [np.nan] * len(VARIANTS)
    return [
        np.sum((pdf - truth) ** 2) * (grid[1] - grid[0])
        for pdf in (*ours, stats.gaussian_kde(sample)(grid))
    ]


def run(options):
    rng, path = np.random.default_rng(0), options.data / "sp500_returns.csv"
    large = rng.normal(size=10**6)
    small = (
        np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
        if path.exists()
        else rng.standard_t(8, 500)
    )
    fixed = partial(fit, large, smoothing=0.01, nonnegative=False)
    task = "Hermite fit to 10⁶ values"
    duel(task, "`hermevander`", [(fixed, lambda: hermevander(large, 60).mean(axis=0))])
    duel(
        task,
        "an FFT kernel density",
        [(fixed, lambda: FFTKDE(bw="silverman").fit(large).evaluate())],
    )
    seconds = race(partial(fit, small, constraints=constraint_2()))[0]
    header = ["extra MB for 10⁶ values", "500 values under Constraint 2, ms"]
    table("Hermite fit at degree 60", header, [[extra_memory(fixed) / 1e6, 1000 * seconds]])
    rows = []
    for name, parts in TRUTHS.items():
        for size in (500, 10**4):
            errors = np.array([_squared_errors(parts, size, seed) for seed in range(20)])
            rows.append(
                [
                    name,
                    f"{size:,}",
                    *(1e4 * np.nanmedian(errors, axis=0)),
                    np.isnan(errors[:, 0]).sum(),
                ]
            )
    header = ["truth", "n", *VARIANTS, "`gaussian_kde`", "samples refused"]
    table("Integrated squared error × 10⁴, median of 20 samples", header, rows)
