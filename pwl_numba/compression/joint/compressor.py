"""Compress a joint table."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pwl_numba.compression.joint import blocks, runs
from pwl_numba.compression.joint.cells import BATCH, LINES, WEIGHT, Layout, sorted_cells
from pwl_numba.compression.joint.groups import members_of
from pwl_numba.compression.tvar.compressor import TVaRCompressor
from pwl_numba.core.floats import ROUNDOFF
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.joint import JointTable, rounding_errors
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.samples.sample import LEAST_WEIGHT
from pwl_numba.samples.table import Table

_SLACK_SHARE = 0.15  # of the accuracy, for what happens inside the cells


def _named(what: str, compress: Callable[[], PiecewiseLinear]) -> PiecewiseLinear:
    try:
        return compress()
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from error


def _unreachable(accuracy: float) -> ValueError:
    return ValueError(
        f"accuracy {accuracy:g} cannot be met in floating point: it is relative to the total's "
        "TVaR less its mean, and the total is constant or nearly so beside the size of its lines. "
        "Leave out a column that offsets the others, shift the lines, or ask for less accuracy"
    )


def compress_joint(
    table: Any, accuracy: float = 1e-3, *, weights: Any = None, groups: Any = None
) -> JointTable:
    """Compress a table of lines, keeping each line's share of the total's TVaR at every level.

    Parameters
    ----------
    table : 2-D array_like, mapping, Arrow table, pandas, polars or Dask data frame, or path
        A row for each year, and a column for each of up to 1,000 lines. The total is the sum of all
        columns. A Dask collection, or the path of a Parquet file or folder, is never held whole.
    accuracy : float
        The error allowed in each share, relative to the total's TVaR less its mean. The total and
        each line are compressed to the same accuracy.
    weights : array_like or str, optional
        A non-negative weight for each row, or the name of the column that holds them.
    groups : mapping, optional
        Up to 200 named lists of columns, whose sub-totals and shares are kept too.

    Returns
    -------
    JointTable

    Raises
    ------
    ValueError
        If a value is missing, or if floats cannot meet the accuracy, as for a constant total.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> joint = pwl.compress_joint({"fire": [0, 1, 9, 2], "motor": [4, 5, 3, 8]})
    >>> joint.allocate(0.5).shares.round(9)
    array([5.5, 5.5])
    """
    compressor = TVaRCompressor(accuracy)
    accuracy = compressor.accuracy
    source = blocks.Blocks(table, weights) if blocks.is_lazy(table) else Table(table, weights)
    names, members = source.names, members_of(groups, source.names)
    every, places = list(range(len(names))), {name: k for k, name in enumerate(names)}
    parts = [[places[name] for name in each] for each in members.values()]
    titles = [f"column {name!r}" for name in names] + [f"group {name!r}" for name in members]
    if isinstance(source, Table):
        if not source.size:
            raise ValueError("table is empty; pass at least one row")
        mass = source.weights if source.weights.size else None

        def of_sums(chosen: list[int]) -> Callable[[], PiecewiseLinear]:
            return lambda: compressor.compress(source.sums(chosen), weights=mass)

        dists = [_named(t, of_sums(p)) for t, p in zip(titles[len(names) :], parts, strict=True)]
        totals = source.sums(every)
        total = _named("the total", lambda: compressor.compress(totals, weights=mass))
        dists[:0] = compressor.compress_columns(source.source, weights=mass).values()
    else:
        first, *others = blocks.summaries(source, accuracy, [every, *([k] for k in every), *parts])
        total = _named("the total", lambda: compressor.compress(first))
        pairs = zip(titles, others, strict=True)
        dists = [_named(t, functools.partial(compressor.compress, s)) for t, s in pairs]
    centres = np.array([each.mean() for each in (total, *dists)])
    layout = Layout(
        centres,
        np.array([k for p in parts for k in p], np.int64),
        np.cumsum([0, *map(len, parts)])[1:],
    )

    def finished(cells: Floats, depth: float) -> JointTable | None:
        # Rounding gets its part of the accuracy first, as it is at the median.
        rounding = 4 * ROUNDOFF * (depth + min(len(cells), 2 * BATCH) + len(names) + 16)
        worst = rounding_errors(dists[: len(names)], rounding, 0.5).sum()
        size = total.tvar(0.5) - total.mean()
        if worst > accuracy * size / 8:
            raise _unreachable(accuracy)
        aim = accuracy * (1 - 1e-3) - (worst and 4 * worst / size)
        found, errors, longest = runs.joined(cells, aim)
        if not errors.max() <= aim:
            return None
        rows = centres[1 : 1 + len(names)] + found[:, LINES : LINES + len(names)] / found[:, :1]
        return JointTable(
            total,
            dict(zip(names, dists, strict=False)),
            {
                name: (members[name], d)
                for name, d in zip(members, dists[len(names) :], strict=True)
            },
            rows[::-1],
            found[::-1, WEIGHT],
            errors,
            rounding + 4 * ROUNDOFF * max(longest - 2 * BATCH, 0),
        )

    if isinstance(source, Table):
        scaled = source.weights
        if mass is not None:  # near 1, so that products stay finite
            scaled = np.maximum(np.ldexp(mass, -np.frexp(mass.max())[1]), LEAST_WEIGHT * (mass > 0))
        depth = min(source.size, 2 * BATCH) + source.size / BATCH
        for share in (_SLACK_SHARE * accuracy, 0.0):
            if result := finished(
                sorted_cells(source, totals, scaled, layout, total, share), depth
            ):
                return result
    elif result := finished(*blocks.tallied_cells(source, first, layout, total, accuracy)):
        return result
    raise _unreachable(accuracy)
