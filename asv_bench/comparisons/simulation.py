"""Simulated years beside what a user would write in NumPy."""

import resource
import time
from functools import partial

import distributed
import numpy as np
from benchmarks.books import model_book
from benchmarks.common import extra_memory
from benchmarks.models import group
from scipy import special

import pwl_numba as pwl
from comparisons.report import table
from comparisons.tools import duel
from pwl_numba.copulas import Gaussian, StudentT

YEARS = 10**6


def group_from(folder):
    """Return a function that builds the insurer's model, on real data if the folder has them."""
    files = folder / "danish_fire.csv", folder / "storm_events.csv"
    if not all(path.exists() for path in files):
        return group
    return partial(group, *(np.loadtxt(path, skiprows=1, delimiter=",").T for path in files))


def _scores(copula, rng):
    z = np.linalg.cholesky(copula.corr) @ rng.standard_normal((copula.dim, YEARS))
    if isinstance(copula, StudentT):
        z /= np.sqrt(rng.chisquare(copula.df, YEARS) / copula.df)
    return z


def plain_tree(model):
    """Return a function that draws each leaf from a ready table, and reorders up the tree."""
    if not isinstance(model, pwl.RiskSum):
        ready = model if isinstance(model, pwl.PiecewiseLinear) else model.to_pwl(0.01)
        return lambda rng: np.interp(rng.random(YEARS), ready.y, ready.x)[None]
    risks = model.marginals
    parts = list(map(plain_tree, risks.values() if isinstance(risks, dict) else risks))

    def draw(rng):
        moved = []
        for part, scores in zip(parts, _scores(model.copula, rng), strict=True):
            years, sources = part(rng), np.empty(YEARS, int)
            sources[np.argsort(scores)] = np.argsort(years.sum(axis=0))
            moved.append(years[:, sources])
        return np.vstack(moved)

    return draw


def _plain_book(lines, corr):
    levels = special.ndtr(_scores(Gaussian(corr), np.random.default_rng(0)))
    return [np.interp(u, line.y, line.x) for line, u in zip(lines, levels, strict=True)]


def _plain_reorder(columns, copula):
    out = np.empty_like(columns)
    for own, column, z in zip(out, columns, _scores(copula, np.random.default_rng(0)), strict=True):
        own[np.argsort(z)] = np.sort(column)
    return out


def _through_dask():
    lines, corr = model_book(12)
    total, rows = pwl.RiskSum(lines, Gaussian(corr)), []
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with cluster, distributed.Client(cluster) as client:
        for years in (2 * YEARS, 10 * YEARS, 100 * YEARS):
            start = time.perf_counter()
            pwl.compress_joint(total.simulate(years, 0, chunks=YEARS))
            peaks = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
            rows.append([f"{years:,}", time.perf_counter() - start, max(peaks.values()) / 1000])
    title = "12 lines through Dask into `compress_joint`, on two workers"
    table(title, ["years", "seconds", "peak MB of a worker"], rows[1:])  # the first warms them up


def run(options):
    lines, corr = model_book(30)

    def book(copula):
        return pwl.RiskSum(lines, copula).simulate(YEARS, 0)

    books = [partial(book, copula) for copula in (Gaussian(corr), StudentT(corr, 5))]
    cases = [(ours, partial(_plain_book, lines, corr)) for ours in books]
    duel("10⁶ years of 30 lines, Gaussian and t", "NumPy, Gaussian", cases, rounds=2)
    model = group_from(options.data)()
    tree = partial(model.simulate, YEARS, 0)
    plain = partial(plain_tree(model), np.random.default_rng(0))
    duel("10⁶ years of an insurer's tree, from ready tables", "NumPy", [(tree, plain)], rounds=2)
    columns, copula = np.random.default_rng(1).random((12, YEARS)), Gaussian(model_book(12)[1])
    reorder = partial(pwl.reorder, dict(enumerate(columns)), copula, 0)
    plain = partial(_plain_reorder, columns, copula)
    duel("`reorder` of 10⁶ × 12", "`argsort`", [(reorder, plain)], rounds=2)
    calls = {"30 lines": (books[1], 30), "the tree": (tree, 7), "`reorder`": (reorder, 12)}
    rows = [[k, extra_memory(call) / (8 * YEARS * width) - 1] for k, (call, width) in calls.items()]
    table("Memory of a simulation", ["task", "extra memory, over that of the result"], rows)
    _through_dask()
