"""Facts read off a sorted sample."""

import numpy as np

from pwl_numba.compression.bins import ATOM_SAMPLE, ATOM_SHARE
from pwl_numba.compression.mean import split_mean
from pwl_numba.core.floats import centred_sum
from pwl_numba.core.jit import Floats, Ints
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.samples.sample import Sample


def atom_runs(ordered: Floats, observations: float, z: Floats | None = None) -> tuple[Ints, Ints]:
    """Return where the values that must stay atoms start and stop.

    `z` holds the levels between the values, and is left out if they weigh the same.
    """
    levels = np.arange(0, 1, ATOM_SHARE / 2) if observations >= ATOM_SAMPLE else np.empty(0)
    if z is None:
        suspects = ordered[(levels * ordered.size).astype(np.int64)]
    else:
        suspects = ordered[np.searchsorted(z[1:-1], levels, "right")]
    # Levels are half a share apart, so an atom is met twice in a row.
    suspects = np.unique(suspects[1:][suspects[1:] == suspects[:-1]])
    starts, stops = np.searchsorted(ordered, suspects), np.searchsorted(ordered, suspects, "right")
    shares = (stops - starts) / ordered.size if z is None else z[stops] - z[starts]
    heavy = shares > ATOM_SHARE + 1e-15
    return starts[heavy], stops[heavy]


def mean_of(ordered: Sample) -> tuple[float, float]:
    """Return the mean as a sum of two floats."""
    parts = [ordered.take(part) for part in chunks(ordered.values.size)]
    origin = float(ordered.values[ordered.values.size // 2])
    sums = parallel_map(lambda part: centred_sum(part.values, part.weights, origin), parts)
    rest = sum(sums) / float(ordered.weights.sum() or ordered.values.size)
    return split_mean(origin, rest)
