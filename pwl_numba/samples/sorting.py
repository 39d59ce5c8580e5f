"""Sort a sample: with NumPy where that is quick, else with a bucket sort of our own."""

import functools

import numpy as np

from pwl_numba.core.checks import LARGEST
from pwl_numba.core.jit import NO_WEIGHTS, Floats, frozen
from pwl_numba.core.threads import parallel_map, thread_count
from pwl_numba.core.vectors import processor
from pwl_numba.samples import binning
from pwl_numba.samples import bucket_sort as kernels
from pwl_numba.samples.grid import GREATEST, MOMENT, NEGATED_LEAST, TOTAL
from pwl_numba.samples.sample import Sample, screen_values

_SMALL = 1 << 15


@functools.cache
def _numpy_limit() -> float:
    """Return the size up to which NumPy sorts faster than the kernels on this processor.

    Its vectorised sort wins at any size, except on AMD's AVX-512, where it is five times slower.
    """
    name, features = processor()
    if features.get("avx512f"):
        return 1000 if name.startswith("znver") else np.inf
    return np.inf if features.get("avx2") and not np.__version__.startswith("1.") else _SMALL


def _with_numpy(values: Floats, threads: int) -> None:
    if threads < 2:
        values.sort()
        return
    values.partition(half := values.size // 2)
    parallel_map(lambda part: _with_numpy(part, threads // 2), [values[:half], values[half:]])


def _with_buckets(sample: Sample) -> Sample:
    size = sample.values.size
    grid = binning.plan_grid(sample.values, 7 if size < 1 << 22 else 8)
    parts = binning.parts(sample)
    tallies = binning.tallies(grid, [part._replace(weights=NO_WEIGHTS) for part in parts])
    tables = [tally.table for tally in tallies]
    if not all(
        np.isfinite(table[:, MOMENT]).all() and table[:, NEGATED_LEAST:].max() <= LARGEST
        for table in tables
    ):
        screen_values(sample.values)
    counts = np.array([table[:, TOTAL] for table in tables], np.int64)
    stops = np.cumsum(counts.sum(axis=0))
    starts = stops - counts.sum(axis=0)
    cursors = starts + np.cumsum(counts, axis=0) - counts
    table = binning.combined(tallies).table
    values, weights = np.empty(size), np.empty(sample.weights.size)
    parallel_map(
        lambda k: kernels.scatter(grid, *parts[k][:2], cursors[k], values, weights),
        range(len(parts)),
    )
    mixed = np.flatnonzero(-table[:, NEGATED_LEAST] < table[:, GREATEST])
    parallel_map(
        lambda rows: kernels.sort_runs(values, weights, starts[rows], stops[rows]),
        np.array_split(mixed, 8 * len(parts)),
    )
    return sample._replace(values=frozen(values), weights=frozen(weights))


def sort(sample: Sample) -> Sample:
    """Screen a sample and return it in increasing order. Equal values keep their weights' order."""
    size, weighted = sample.values.size, sample.weights.size > 0
    if size >= (_SMALL if weighted else max(_SMALL, _numpy_limit())):
        return _with_buckets(sample)
    if weighted:
        screen_values(sample.values)
        return sample.take(np.argsort(sample.values, kind="stable"))
    values = sample.values + 0.0  # a copy without -0.0, whose place among zeros could vary
    if size < _numpy_limit():
        _with_numpy(values, min(thread_count(), size >> 16) if size >> 17 else 1)
        if not -LARGEST <= values[0] <= values[-1] <= LARGEST:  # NaN sorts last
            screen_values(sample.values)
    else:
        screen_values(values)
        kernels.sort_runs(values, np.empty(0), np.zeros(1, np.int64), np.full(1, size, np.int64))
    return Sample(frozen(values), *sample[1:])


def sort_rows(samples: list[Sample]) -> tuple[Floats, Floats]:
    """Do `sort` on small samples of one size, with few calls; return a row for each."""
    if samples[0].weights.size or samples[0].values.size >= _numpy_limit():
        values, weights = zip(*(sort(sample)[:2] for sample in samples), strict=True)
        return np.array(values), np.array(weights)
    rows = np.array([sample.values for sample in samples])
    rows += 0.0
    rows.sort()
    screen_values(rows[:, [0, -1]])
    return rows, np.empty((len(rows), 0))
