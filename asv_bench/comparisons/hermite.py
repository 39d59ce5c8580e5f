"""Hermite densities against kernel density estimates."""

from functools import partial

import numpy as np
from arch.data import nasdaq, sp500, wti
from benchmarks.common import constraint_2, extra_memory
from KDEpy import FFTKDE
from numpy.polynomial.hermite_e import hermevander
from scipy import stats

import pwl_numba as pwl
from comparisons.report import table
from comparisons.tools import CLAIMS, duel, race

fit = pwl.HermiteDensity.fit
VARIANTS = {
    "default": {},
    "fitted": {"reference": "fitted"},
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
    ours = [fit(sample, **options).pdf(grid) for options in VARIANTS.values()]
    return [
        np.sum((pdf - truth) ** 2) * (grid[1] - grid[0])
        for pdf in (*ours, stats.gaussian_kde(sample)(grid))
    ]


def _held_out(sample):
    """Return the gain in mean log density over a t and a kernel estimate, on a random fifth."""
    shuffled = np.random.default_rng(0).permutation(sample)
    held, kept = np.split(shuffled, [sample.size // 5])
    peers = stats.t(*stats.t.fit(kept)), stats.gaussian_kde(kept)
    ours = fit(kept, reference="fitted").logpdf(held).mean()
    return [float(ours - peer.logpdf(held).mean()) for peer in peers]


def _real_data(folder):
    prices = sp500.load()["Adj Close"], nasdaq.load()["Adj Close"], wti.load().iloc[:, 0]
    series, rows = [np.diff(np.log(each.dropna().to_numpy())) for each in prices], []
    for size in (250, 1000, 2500):
        windows = [
            s[k : k + size] for s in series for k in range(0, s.size - size, max(250, size // 4))
        ]
        rows.append([f"returns, {size:,} days", *np.mean(list(map(_held_out, windows)), axis=0)])
    for name in CLAIMS:
        if (path := folder / f"{name}.csv").exists():
            rows.append([f"log of {name}", *_held_out(np.log(np.loadtxt(path, skiprows=1)))])
    header = ["data", "over a fitted t", "over `gaussian_kde`"]
    table("A fitted reference: gain in mean log density on a held-out fifth", header, rows)
    cases = [
        (
            partial(fit, x, reference="fitted"),
            lambda x=x: (stats.t.fit(x), stats.gaussian_kde(x)(x)),
        )
        for x in (each[:1000] for each in series)
    ]
    duel("Fitted reference, 1,000 returns", "`t.fit` and `gaussian_kde`", cases, rounds=3)
    large = np.random.default_rng(0).normal(size=10**6)
    references = ["normal", "auto", "fitted"]
    times = race(*(partial(fit, large, reference=each) for each in references), rounds=3)
    table(
        "Hermite fit to 10⁶ normal values by reference, ms", references, [[1000 * t for t in times]]
    )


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
            rows.append([name, f"{size:,}", *(1e4 * np.median(errors, axis=0))])
    header = ["truth", "n", *VARIANTS, "`gaussian_kde`"]
    table("Integrated squared error × 10⁴, median of 20 samples", header, rows)
    _real_data(options.data)
