"""Facts read off a sorted sample."""

import numpy as np

from pwl_numba.compression.bins import ATOM_SAMPLE, ATOM_SHARE
from pwl_numba.distributions.sample import Sample
from pwl_numba.kernels.area import Curve
from pwl_numba.kernels.floats import centred_sum
from pwl_numba.kernels.jit import Ints
from pwl_numba.kernels.threads import chunks, parallel_map


def atom_runs(curve: Curve, observations: float) -> tuple[Ints, Ints]:
    """Return the cells of a discrete curve where the values that must stay atoms start and stop."""
    levels = np.arange(0, 1, ATOM_SHARE / 2) if observations >= ATOM_SAMPLE else np.empty(0)
    suspects = np.unique(curve.left[np.searchsorted(curve.z[1:-1], levels, "right")])
    starts, stops = (
        np.searchsorted(curve.left, suspects),
        np.searchsorted(curve.left, suspects, "right"),
    )
    heavy = curve.z[stops] - curve.z[starts] > ATOM_SHARE + 1e-15
    return starts[heavy], stops[heavy]


def mean_of(ordered: Sample) -> tuple[float, float]:
    """Return the mean as a sum of two floats."""
    parts = [ordered.take(part) for part in chunks(ordered.values.size)]
    origin = float(ordered.values[ordered.values.size // 2])
    sums = parallel_map(lambda part: centred_sum(part.values, part.weights, origin), parts)
    rest = sum(sums) / float(ordered.weights.sum() or ordered.values.size)
    return origin + rest, rest - ((origin + rest) - origin)
