"""Compile everything ahead of time."""

import contextlib
import importlib
import io
import pkgutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

import pwl_numba as pwl
from pwl_numba import examples
from pwl_numba.aggregation.portfolios.counts import power_series
from pwl_numba.compression.base import METHODS
from pwl_numba.compression.joint import blocks
from pwl_numba.compression.joint.cells import Layout
from pwl_numba.core import cache, interpreter
from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import parallel_map, thread_count
from pwl_numba.samples.table import LossTable
from pwl_numba.tables import delimited
from pwl_numba.tables.keyed import Totals
from pwl_numba.tables.options import ReadOptions

_FEW_MISSING = 15  # kernels; so few do not repay starting new processes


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


def _sample() -> Floats:
    return examples.lognormal(80_000)


def _line() -> Any:
    """Return a distribution that needs no compression."""
    return pwl.PiecewiseLinear([0, 1, 1, 9, 30], [0, 0.3, 0.5, 0.9, 1])


def _tvar() -> None:
    sample = _sample()
    for method in METHODS:
        dist = pwl.compress(sample, method=method, quantiles=[0.5])
    pwl.compress(examples.treaty(30_000), quantile_accuracy=0.1)
    pwl.compress([1, 2, 4, 9], 0.1, method="paper", strict=False)
    pwl.compress(sample[:5000])
    pwl.TVaRCompressor().compress_columns(sample.reshape(800, 100))
    pwl.tvar_error(dist, sample, weights=sample)
    table = sample.reshape(-1, 2)
    for source in (table, dict(enumerate(table.T))):
        pwl.compress_joint(source)
    lines = LossTable(dict(enumerate(table[:9].T)))
    layout = Layout(np.zeros(3), *np.empty((2, 0), int))
    blocks.dropped(layout, blocks.Units(1.0, 1.0), sample[:1], np.ones(2, bool), lines)
    lines.fingerprint()


def _sums() -> None:
    line = _line()
    line.cdf(line.tvar(0.5) + line.ppf(0.5))
    for joint in (pwl.copulas.Gumbel(2), pwl.copulas.StudentT(0.5, 4)):
        pwl.RiskSum([line, line], joint, rtol=0.1).tvar(0.9)
    cover = pwl.reinsurance.Programme({"layer": pwl.reinsurance.ExcessOfLoss(9, 2, 1, 1)})
    cover.apply_to_events([1], [2], 1)
    cover.apply(pwl.Compound(1, line, rtol=0.1)).net.cdf(10)
    pwl.EventLoss(1, 2, 1, 5).tvar(0.5)
    pwl.RiskSum([pwl.Compound(1, line), line], pwl.copulas.Comonotone()).rvs()
    power_series(np.ones(1), np.ones(1, complex))


def _wasserstein() -> None:
    sample = _sample()
    for method in METHODS:
        pwl.WassersteinCompressor(method=method).compress(sample)
    for weights in (None, np.tile(sample, 2)):
        pwl.WassersteinCompressor(relative=1).compress(np.tile(sample, 2), weights=weights)


def _files() -> None:
    list(delimited.read(io.BytesIO(b"a,b,c\nx,5,1\n"), ReadOptions(by=("a",), period=("c",)))[1])
    Totals(1, 2, False).add(np.ones((2, 2)))


def _others() -> None:
    line = _line()
    pwl.copulas.kendall_matrix(_sample()[:18].reshape(-1, 2))
    pwl.HermiteDensity.fit(np.arange(50), degree=4)
    for copula in (pwl.copulas.Independence(), pwl.copulas.Comonotone()):
        pwl.RiskSum([line, line], copula).aep(20, 6)
    pwl.dependence_range([line, line], 0.9, rtol=0.1)


#: Each uses mostly its own kernels. The longest come first.
_GROUPS = _tvar, _sums, _wasserstein, _files, _others


def _compile_group(number: int) -> None:
    interpreter.stop()
    _GROUPS[number]()


def _in_new_process(number: int) -> None:
    """Fill the disk cache for one group. Numba compiles only one kernel at a time in a process."""
    code = f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; import {__name__} as own; "
    code += f"own._compile_group({number})"
    with contextlib.suppress(OSError):
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=False)


def precompile() -> int:
    """Compile every kernel and write it to numba's cache, so that no later call waits.

    It uses up to five processes. Run it while building a container image, on the same kind of
    processor as will run it.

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
    kernels, numbers = all_kernels().values(), range(len(_GROUPS))
    missing = sum(cache.could_hold(each) and not cache.holds(each) for each in kernels)
    is_python = not getattr(sys, "frozen", False) and Path(sys.executable or "").name.startswith(
        "python"
    )
    if missing > _FEW_MISSING and thread_count() > 1 and is_python:
        parallel_map(_in_new_process, numbers)
    for number in numbers:  # load what they cached, and compile whatever they missed
        _compile_group(number)
    return sum(bool(each.signatures) for each in kernels)
