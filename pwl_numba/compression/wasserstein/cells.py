"""Replace runs of a curve's cells by single lines that keep their means."""

import numpy as np

from pwl_numba.core.floats import clip, larger
from pwl_numba.core.jit import Floats, Ints, helper, kernel, reordering_kernel
from pwl_numba.distributions.distances.area import QuantileCurve, line_area


@kernel
def even_runs(curve: QuantileCurve, fixed: Ints, area: float) -> Ints:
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
def _middle(curve: QuantileCurve, k: int, origin: float) -> float:
    return ((curve.left[k] - origin) + (curve.right[k] - origin)) / 2


@helper
def _place(z: Floats, k: int, origin: float, inverse: float) -> tuple[float, float]:
    low, high = (z[k] - origin) * inverse, (z[k + np.uint64(1)] - origin) * inverse
    return (z[k + np.uint64(1)] - z[k]) * inverse, low + high - 1


@reordering_kernel
def _fit_line(curve: QuantileCurve, i: int, j: int) -> tuple[float, float]:
    """Return both ends of a run's least-squares line, flattened to stay within its values."""
    low, high = curve.left[i], curve.right[j - 1]
    if j - i == 1:
        return low, high
    origin, inverse = curve.z[i], 1 / (curve.z[j] - curve.z[i])
    mean = moment = 0.0  # about `low`, so the terms are small and may be summed in any order
    for k in range(np.uint64(i), np.uint64(j)):
        share, lever = _place(curve.z, k, origin, inverse)
        mean += share * _middle(curve, k, low)
        moment += share * _middle(curve, k, low) * lever
    delta = clip(3 * moment, 0.0, min(mean, (high - low) - mean))
    start = clip(low + (mean - delta), low, high)
    return start, clip(low + (mean + delta), start, high)


@kernel
def fit_lines(curve: QuantileCurve, knots: Ints) -> Floats:
    """Return the starts and the ends of the lines between the knots, as two rows."""
    ends = np.empty((2, knots.size - 1))
    for run in range(knots.size - 1):
        ends[0, run], ends[1, run] = _fit_line(curve, knots[run], knots[run + 1])
    return ends


@kernel
def _line_error(curve: QuantileCurve, i: int, j: int) -> float:
    start, end = _fit_line(curve, i, j)
    return line_area(curve, i, j - 1, (curve.z[i], start, curve.z[j], end)) if j - i > 1 else 0.0


@helper
def _farthest(curve: QuantileCurve, i: int, j: int) -> int:
    """Return the edge inside a run at which the curve leaves its chord most."""
    z, left, right = curve
    cut, most, inverse = i + 1, -1.0, 1 / (z[j] - z[i])
    for k in range(i + 1, j):
        chord = (right[j - 1] - left[i]) * ((z[k] - z[i]) * inverse)
        distance = larger(left[k] - left[i] - chord, chord - (right[k - 1] - left[i]))
        if distance > most:
            cut, most = k, distance
    return cut


@kernel
def bisect(curve: QuantileCurve, fixed: Ints, aim: float) -> Ints:
    """Add knots to `fixed`, worst runs first, until their lines are within `aim` of the curve."""
    size = curve.left.size
    # The run that starts at edge i stops at `stops[i]`, and its line is off by `errors[i]`.
    stops, errors = np.empty(size, np.int64), np.empty(size)
    for k in range(fixed.size - 1):
        stops[fixed[k]] = fixed[k + 1]
        errors[fixed[k]] = _line_error(curve, fixed[k], fixed[k + 1])
    knots = np.empty(size + 1, np.int64)
    while True:  # a run with an error has two cells or more, so each round makes a cut
        knots[0], count = 0, 0
        total = worst = 0.0
        while knots[count] < size:
            i = knots[count]
            total, worst, count = total + errors[i], larger(errors[i], worst), count + 1
            knots[count] = stops[i]
        if not total > larger(aim, 0.0):
            return knots[: count + 1]
        for k in range(count):
            i = knots[k]
            if total > aim and errors[i] >= worst / 2 and errors[i] > 0:
                j, total = stops[i], total - errors[i]
                cut = _farthest(curve, i, j)
                stops[i], stops[cut] = cut, j
                errors[i], errors[cut] = _line_error(curve, i, cut), _line_error(curve, cut, j)
                total += errors[i] + errors[cut]
