"""Compress a joint table."""

from typing import Any, NamedTuple

import numpy as np

from pwl_numba.compression.joint import blocks, runs
from pwl_numba.compression.joint.cells import BATCH, LINES, WEIGHT, Layout, sorted_cells
from pwl_numba.compression.joint.groups import members_of
from pwl_numba.compression.joint.ties import Ranking
from pwl_numba.compression.tvar.compressor import TVaRCompressor
from pwl_numba.core.accuracy import InputWarning, warn
from pwl_numba.core.checks import prefixed
from pwl_numba.core.floats import ROUNDOFF
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.joint import JointTable, rounding_errors
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.proofs.certificate import USUAL_LEVELS
from pwl_numba.samples.lazy_table import LazyTable
from pwl_numba.samples.reader import read_table
from pwl_numba.samples.sample import LEAST_WEIGHT
from pwl_numba.samples.subtotals import described, subtotals, telling_rows
from pwl_numba.samples.table import LossTable, require_width

_SLACK_SHARE = 0.15  # of the accuracy, for what happens inside the cells


def _unreachable(accuracy: float) -> ValueError:
    return ValueError(
        f"accuracy {accuracy:g} cannot be met in floating point: it is relative to the total's "
        "TVaR less its mean, and the total is constant or nearly so beside the size of its lines. "
        "Leave out a column that offsets the others, shift the lines, or ask for less accuracy"
    )


def compress_joint(
    table: Any,
    accuracy: float = 1e-3,
    *,
    weights: Any = None,
    groups: Any = None,
    quantiles: Any = USUAL_LEVELS,
    quantile_accuracy: float | None = None,
) -> JointTable:
    """Compress a table of lines, keeping each line's share of the total's TVaR at every level.

    Parameters
    ----------
    table : 2-D array_like, mapping, Arrow table, pandas, polars or Dask data frame, or path
        A row for each year, and a column for each of up to 1,000 lines. The total is the sum of all
        lines. A stored index and the keys of partitions are left out. So are identifiers and other
        columns that are not losses, with an `InputWarning`. A Dask collection, or the path of a
        Parquet file or folder, is never held whole.
    accuracy : float
        The error allowed in each share, relative to the total's TVaR less its mean. The total and
        each line are compressed to the same accuracy.
    weights : array_like or str, optional
        A non-negative weight for each row, or the name of the column that holds them.
    groups : mapping, optional
        Up to 200 named lists of columns, whose sub-totals and shares are kept too.
    quantiles, quantile_accuracy
        What is kept of the VaR of the total, the lines and the groups, as for `TVaRCompressor`.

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
    compressor = TVaRCompressor(accuracy, quantiles=quantiles, quantile_accuracy=quantile_accuracy)
    source = read_table(table, weights)
    if isinstance(source, LazyTable):
        return _compress_lazy(source, compressor, groups)
    checked = LossTable(*source, table)
    totals = checked.totals()
    _warn_of_subtotals(checked.names, telling_rows(checked, totals))
    return compress_table(checked, totals, compressor, groups)


def _warn_of_subtotals(names: list[Any], rows: Floats) -> None:
    if found := subtotals(names, rows):
        warn(
            f"{described(found)}, so the total counts those losses twice. Leave "
            "such a column out, and use groups for a sub-total",
            InputWarning,
        )


class _Parts(NamedTuple):
    """The distributions of a joint table, before its shares are known."""

    total: PiecewiseLinear
    lines: dict[Any, PiecewiseLinear]
    groups: dict[Any, PiecewiseLinear]
    members: dict[Any, tuple[Any, ...]]

    @property
    def layout(self) -> Layout:
        """What is summed over the rows."""
        dists = self.total, *self.lines.values(), *self.groups.values()
        places = _places(self.members, list(self.lines))
        flat = np.array([k for group in places for k in group], np.int64)
        ends = np.cumsum([0, *map(len, places)])[1:]
        return Layout(np.array([dist.mean() for dist in dists]), flat, ends)

    def with_shares(self, cells: Floats, depth: float, accuracy: float) -> JointTable | None:
        """Join the cells into runs; return None if they are too coarse for the accuracy."""
        dim, lines = len(self.lines), list(self.lines.values())
        # Rounding gets its part of the accuracy first, as it is at the median.
        rounding = 4 * ROUNDOFF * (depth + min(len(cells), 2 * BATCH) + dim + 16)
        worst = rounding_errors(lines, rounding, 0.5).sum()
        size = self.total.tvar(0.5) - self.total.mean()
        if worst > accuracy * size / 8:
            raise _unreachable(accuracy)
        aim = accuracy * (1 - 1e-3) - (worst and 4 * worst / size)
        found, errors, longest = runs.joined(cells, aim)
        if not errors.max() <= aim:
            return None
        means = np.array([line.mean() for line in lines])
        rows = means + found[:, LINES : LINES + dim] / found[:, [WEIGHT]]
        groups = {name: (self.members[name], dist) for name, dist in self.groups.items()}
        rounding += 4 * ROUNDOFF * max(longest - 2 * BATCH, 0)
        return JointTable(
            self.total, self.lines, groups, rows[::-1], found[::-1, WEIGHT], errors, rounding
        )


def _places(members: dict[Any, tuple[Any, ...]], names: list[Any]) -> list[list[int]]:
    """Return the positions of each group's lines."""
    places = {name: k for k, name in enumerate(names)}
    return [[places[name] for name in group] for group in members.values()]


def _compressed(
    what: str, compressor: TVaRCompressor, sample: Any, weights: Any = None
) -> PiecewiseLinear:
    with prefixed(f"{what}: "):
        return compressor.compress(sample, weights=weights)


def compress_table(
    table: LossTable, totals: Floats, compressor: TVaRCompressor, groups: Any
) -> JointTable:
    """Do `compress_joint` on a table in memory whose columns are all lines."""
    members, accuracy = members_of(groups, table.names), compressor.accuracy
    if not table.size:
        raise ValueError("table is empty; pass at least one row")
    weights = table.weights_or_none
    parts = _Parts(
        _compressed("the total", compressor, totals, weights),
        compressor._compress_columns(table.matrix, table.lines, weights, "raise"),
        {
            name: _compressed(f"group {name!r}", compressor, table.sums(places), weights)
            for name, places in zip(members, _places(members, table.names), strict=True)
        },
        members,
    )
    scaled = table.weights
    if weights is not None:  # near 1, so that products stay finite
        scaled = np.ldexp(weights, -np.frexp(weights.max())[1])
        scaled = np.maximum(scaled, LEAST_WEIGHT * (weights > 0))
    ranking, layout = Ranking.of(table, parts.total.median()), parts.layout
    depth = min(table.size, 2 * BATCH) + table.size / BATCH
    for share in (_SLACK_SHARE * accuracy, 0.0):
        cells = sorted_cells(table, ranking, scaled, layout, share)
        if result := parts.with_shares(cells, depth, accuracy):
            return result
    raise _unreachable(accuracy)


def _compress_lazy(table: LazyTable, compressor: TVaRCompressor, groups: Any) -> JointTable:
    require_width(dim := len(table.names))
    members, accuracy = members_of(groups, table.names), compressor.accuracy
    sums = [*([k] for k in range(dim)), *_places(members, table.names)]
    passes = blocks.Passes(table)
    (total, *others), rows = blocks.first_pass(passes, compressor._new_summary().accuracy, sums)
    _warn_of_subtotals(table.names, rows)

    def each(kind: str, names: Any, summaries: Any) -> dict[Any, PiecewiseLinear]:
        pairs = zip(names, summaries, strict=True)
        return {name: _compressed(f"{kind} {name!r}", compressor, own) for name, own in pairs}

    parts = _Parts(
        _compressed("the total", compressor, total),
        each("column", table.names, others[:dim]),
        each("group", members, others[dim:]),
        members,
    )
    cells, depth = blocks.tallied_cells(passes, total, parts.layout, parts.total, accuracy)
    if result := parts.with_shares(cells, depth, accuracy):
        return result
    raise _unreachable(accuracy)
