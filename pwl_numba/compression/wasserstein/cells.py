"""Replace runs of a curve's cells by single lines that keep their means."""

import numpy as np

from pwl_numba.core.floats import clip
from pwl_numba.core.jit import Floats, Ints, helper, kernel, reordering_kernel
from pwl_numba.distributions.distances.area import Curve, line_area


@kernel
def even_runs(curve: Curve, fixed: Ints, area: float) -> Ints:
    """Cut a curve at `fixed`, and so that each run fits a box of the given area or is one cell."""
    z, left, right = curve
    knots = np.empty(min(z.size, 4096), np.int64)
    knots[0] = i = count = 0
    for limit in fixed[1:]:
        while i < limit:
            good, bad = i + 1, limit + 1
            # The run from i to `good` fits the box, and that to `bad` does not.
            while bad - good > 1:
                j = min(2 * good - i, limit) if bad > limit else (good + bad) // 2
                if (z[j] - z[i]) * (right[j - 1] - left[i]) <= area:
                    good = j
                else:
                    bad = j
            count, i = count + 1, good
            if count == knots.size:
                full, knots = knots, np.empty(2 * count, np.int64)
                for k in range(count):
                    knots[k] = full[k]
            knots[count] = i
    return knots[: count + 1]


@helper
def _middle(curve: Curve, k: int, origin: float) -> float:
    return ((curve.left[k] - origin) + (curve.right[k] - origin)) / 2


@helper
def _place(z: Floats, k: int, origin: float, inverse: float) -> tuple[float, float]:
    low, high = (z[k] - origin) * inverse, (z[k + np.uint64(1)] - origin) * inverse
    return (z[k + np.uint64(1)] - z[k]) * inverse, low + high - 1


@reordering_kernel
def fit_lines(curve: Curve, starts: Ints, stops: Ints) -> Floats:
    """Return both ends of each run's least-squares line, flattened to stay within its values."""
    ends = np.empty((2, starts.size))
    for run in range(starts.size):
        i, j = starts[run], stops[run]
        low, high = curve.left[i], curve.right[j - 1]
        origin, inverse = curve.z[i], 1 / (curve.z[j] - curve.z[i])
        mean = moment = 0.0  # about `low`, so the terms are small and may be summed in any order
        for k in range(np.uint64(i), np.uint64(j)):
            share, lever = _place(curve.z, k, origin, inverse)
            mean += share * _middle(curve, k, low)
            moment += share * _middle(curve, k, low) * lever
        delta = clip(3 * moment, 0.0, min(mean, (high - low) - mean))
        ends[0, run] = clip(low + (mean - delta), low, high) if j - i > 1 else low
        ends[1, run] = clip(low + (mean + delta), ends[0, run], high) if j - i > 1 else high
    return ends


@kernel
def judge_lines(curve: Curve, starts: Ints, stops: Ints, ends: Floats) -> tuple[Floats, Ints]:
    """Return each line's error, and where to cut its run: where the curve leaves its chord most."""
    errors, cuts = np.empty(starts.size), np.empty(starts.size, np.int64)
    z, left, right = curve
    for run in range(starts.size):
        i, j = starts[run], stops[run]
        line = (z[i], ends[0, run], z[j], ends[1, run])
        errors[run] = line_area(curve, i, j - 1, line) if j - i > 1 else 0.0
        cuts[run], most = i + 1, -1.0
        for k in range(i + 1, j):
            share = (z[k] - z[i]) / (z[j] - z[i])
            chord = (right[j - 1] - left[i]) * share
            distance = max(abs(right[k - 1] - left[i] - chord), abs(left[k] - left[i] - chord))
            if distance > most:
                cuts[run], most = k, distance
    return errors, cuts
