"""Compile everything ahead of time."""

import importlib
import io
import pkgutil
from typing import Any

import numpy as np

import pwl_numba as pwl
from pwl_numba import examples
from pwl_numba.aggregation.portfolios.counts import power_series
from pwl_numba.compression.base import METHODS
from pwl_numba.compression.joint import blocks
from pwl_numba.compression.joint.cells import Layout
from pwl_numba.samples.table import LossTable
from pwl_numba.tables import delimited
from pwl_numba.tables.keyed import Totals
from pwl_numba.tables.options import ReadOptions


def all_kernels() -> dict[str, Any]:
    """Return every compiled function that Python can call, by name."""
    found = {}
    for info in pkgutil.walk_packages(pwl.__path__, "pwl_numba."):
        module = importlib.import_module(info.name)
        for name, item in vars(module).items():
            options = getattr(item, "targetoptions", None)
            if (
                options
                and not options.get("no_cpython_wrapper")
                and item.__module__ == module.__name__
            ):
                found[f"{info.name}.{name}"] = item
    return found


def precompile() -> int:
    """Compile every kernel and write it to numba's cache, so that no later call waits.

    Run it while building a container image, on the same kind of processor as will run it.

    Returns
    -------
    int
        The number of kernels that are ready, not counting those that are only part of others.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> pwl.precompile() > 30
    True
    """
    sample = examples.lognormal(80_000)
    for method in METHODS:
        dist = pwl.compress(sample, method=method, quantiles=[0.5])
        pwl.WassersteinCompressor(method=method).compress(sample)
    for weights in (None, np.tile(sample, 2)):
        pwl.WassersteinCompressor(relative=1).compress(np.tile(sample, 2), weights=weights)
    pwl.compress(examples.treaty(30_000))
    pwl.compress([1, 2, 4, 9], 0.1, method="paper", strict=False)
    pwl.TVaRCompressor().compress_columns(sample.reshape(800, 100))
    pwl.tvar_error(dist, sample, weights=sample)
    table = sample.reshape(-1, 2)
    for source in (table, dict(enumerate(table.T))):
        pwl.compress_joint(source)
    lines = LossTable(dict(enumerate(table[:9].T)))
    blocks.dropped(
        Layout(np.zeros(3), *np.empty((2, 0), int)),
        blocks.Units(1.0, 1.0),
        sample[:1],
        np.ones(2, bool),
        lines,
    )
    lines.fingerprint()
    pwl.copulas.kendall_matrix(table[:9])
    dist.cdf(dist.tvar(0.5) + dist.ppf(0.5))
    pwl.HermiteDensity.fit(np.arange(50), degree=4)
    for copula in (pwl.copulas.Independence(), pwl.copulas.Comonotone()):
        pwl.RiskSum([dist, dist], copula).aep(20, 6)
    for joint in (pwl.copulas.Gumbel(2), pwl.copulas.StudentT(0.5, 4)):
        pwl.RiskSum([dist, dist], joint, rtol=0.1).tvar(0.9)
    pwl.dependence_range([dist, dist], 0.9, rtol=0.1)
    cover = pwl.reinsurance.Programme({"layer": pwl.reinsurance.ExcessOfLoss(9, 2, 1, 1)})
    cover.apply_to_events([1], [2], 1)
    cover.apply(pwl.Compound(1, dist, rtol=0.1)).net.cdf(10)
    pwl.EventLoss(1, 2, 1, 5).tvar(0.5)
    pwl.RiskSum([pwl.Compound(1, dist), dist], pwl.copulas.Comonotone()).rvs()
    power_series(np.ones(1), np.ones(1, complex))
    list(delimited.read(io.BytesIO(b"a,b,c\nx,5,1\n"), ReadOptions(by=("a",), period=("c",)))[1])
    Totals(1, 2, False).add(np.ones((2, 2)))
    return sum(bool(each.signatures) for each in all_kernels().values())
