"""What the two published algorithms share."""

import numpy as np

from pwl_numba.compression.sorted_sample import atom_runs
from pwl_numba.core.jit import Floats, Ints
from pwl_numba.distributions.piecewise import join
from pwl_numba.samples.sample import Sample


def require_plain(sample: Sample) -> None:
    """Refuse a sample that is weighted, or too long for 32-bit counts."""
    if sample.weights.size:
        raise ValueError("method='paper' does not take weights; use method='fast'")
    if sample.values.size >= 2**31:
        raise ValueError("method='paper' takes fewer than 2**31 values; use method='fast'")


def initial_knots(ordered: Floats, quantiles: Floats) -> list[int]:
    """Return the first basis, in counts: the ends, the atoms and the rounded `quantiles`."""
    required = np.rint(quantiles * ordered.size).astype(np.int64)
    atoms = atom_runs(ordered, ordered.size)
    return np.unique(np.concatenate(([0, ordered.size], *atoms, required))).tolist()


def points_of(
    ordered: Floats, knots: Ints, origin: float | Floats, mu: Floats, delta: Floats
) -> tuple[Floats, Floats]:
    """Return the points of segments whose means are measured from `origin`.

    Atoms get the sample's own floats, and ends that differ only by rounding are joined.
    """
    first = ordered[knots[:-1]]
    atom = first == ordered[knots[1:] - 1]
    size = np.abs(mu) + delta
    gaps = np.diff(np.broadcast_to(origin, mu.shape)) + (mu - delta)[1:] - (mu + delta)[:-1]
    meet = gaps <= 2.0**-49 * (size[1:] + size[:-1])
    left, right = (np.where(atom, first, origin + end) for end in (mu - delta, mu + delta))
    right[:-1] = np.where(meet & ~atom[:-1], left[1:], right[:-1])
    left[1:] = np.where(meet & ~atom[1:], right[:-1], left[1:])
    ends = np.maximum.accumulate(np.column_stack((left, right)).ravel())
    return join(knots / ordered.size, ends[::2], ends[1::2])
