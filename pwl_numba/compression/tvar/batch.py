"""The default TVaR method on many short samples, in one call of a kernel."""

from typing import NamedTuple

import numpy as np

from pwl_numba.compression.bracket import Bracket
from pwl_numba.compression.mean import mean_error, move_a_point
from pwl_numba.compression.tvar.certify import error_bound
from pwl_numba.compression.tvar.chain import Search
from pwl_numba.compression.tvar.search import FEW_BINS, find_chain
from pwl_numba.compression.tvar.short import short_bins
from pwl_numba.compression.tvar.var_guard import atoms_at, ranges_if_disjoint
from pwl_numba.core.jit import Floats, Ints, kernel, stage
from pwl_numba.samples.bin_table import (
    HIGH,
    LOW,
    WEIGHT,
    centre,
    coarsen,
    distinct,
    flag_levels,
    survey,
)

_MOST_POINTS = 2048  # of one sample


class Job(NamedTuple):
    """What is asked of each sample."""

    accuracy: float
    aim: float  #: of the search
    tolerance: float  #: of merging bins
    atom_share: float
    levels: Floats
    search: Search
    is_sorted: bool  #: whether the samples are; else they go to `short_bins`


@stage
def _bracket(bins: Floats, depth: float, pivot: float, job: Job) -> Bracket:
    """Merge disjoint bins, and return them as the search takes them."""
    if len(bins) > FEW_BINS:
        sizes, alone = survey(bins, job.atom_share)
        flag_levels(bins, job.levels, alone)
        bins, longest = coarsen(bins, sizes, job.tolerance, alone, np.empty(0))
        depth += 3 * longest
    mass, offset, mean, rest = centre(bins)
    weight, order = np.empty(len(bins)), np.empty(2 * len(bins), np.int64)
    for k in range(len(bins)):
        weight[k], order[2 * k], order[2 * k + 1] = bins[k, WEIGHT], 2 * k, 2 * k + 1
    return Bracket(bins, weight, mass, offset, mean, rest, order, depth, pivot, pivot)


@stage
def _keeps_levels(bins: Floats, x: Floats, y: Floats, levels: Floats) -> bool:
    """Tell whether points have the sample's own VaR at every level."""
    ranges, own = ranges_if_disjoint(bins, levels), atoms_at(x, y, levels)
    is_exact = len(ranges) == levels.size
    for k in range(len(ranges)):
        is_exact &= ranges[k, 0] == own[k] == ranges[k, 1]
    return is_exact


@kernel
def first_attempts(samples: Floats, weights: Floats, job: Job) -> tuple[Floats, Ints, Floats]:
    """Do the first round of `compression.tvar.fast.fit` on each row.

    Returns each row's x and y, its number of points, and the bound on their error. A row has no
    points if it needs anything more.
    """
    points, counts = np.empty((len(samples), 2, _MOST_POINTS)), np.zeros(len(samples), np.int64)
    bounds, limits = np.empty(len(samples)), np.empty((2, 0))
    for row in range(len(samples)):
        sample = samples[row]
        if job.is_sorted:
            bins, depth, pivot = distinct(sample, weights[row]), 0.0, sample[sample.size // 2]
        else:
            bins, depth, pivot = short_bins(sample, job.accuracy, job.atom_share, job.levels)
        if len(bins) == 0 or bins[0, LOW] == bins[-1, HIGH]:
            continue
        bracket, levels = _bracket(bins, depth, pivot, job), job.levels
        x, y = find_chain(bracket, job.aim, job.atom_share, levels, levels, limits, job.search)[0]
        error, noise = mean_error(x, y, bracket.mean, bracket.rest)
        if abs(error) > noise and not move_a_point(x, y, error, levels[-1] if levels.size else 0.0):
            continue
        bounds[row] = error_bound(bracket, x, y)
        is_met = bounds[row] <= job.accuracy and _keeps_levels(bracket.bins, x, y, levels)
        if is_met and x.size <= _MOST_POINTS:
            counts[row] = x.size
            for k in range(x.size):
                points[row, 0, k], points[row, 1, k] = x[k], y[k]
    return points, counts, bounds
