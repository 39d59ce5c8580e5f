"""The loops of Arbenz and Guevara-Alarcón (2018), each on the sorted values of one segment.

A segment's mean `mu` is measured from its first value, so that nothing depends on a shift.
"""

import numpy as np

from pwl_numba.kernels.area import mean_gap
from pwl_numba.kernels.floats import to_bits
from pwl_numba.kernels.jit import Floats, Integer, helper, kernel, reordering_kernel

_BLOCK = 512


@helper
def _rise(x: Floats, i: Integer) -> float:
    return x[i] - x[0]


@helper
def _lever(i: int, size: int) -> float:
    """Return `size` times the place of point i on a scale from -1 to 1."""
    return 2 * np.float64(np.int32(i)) + (1 - size)


@reordering_kernel
def regression(x: Floats) -> tuple[float, float]:
    """Return mu (Algorithm 4.2) and the least-squares delta."""
    total = moment = 0.0
    inverse = 1 / x.size
    for i in range(x.size):
        total += _rise(x, i)
        moment += _rise(x, i) * (_lever(i, x.size) * inverse)
    return total * inverse, 3 * moment * inverse


@kernel
def _weigh(candidates: Floats, weights: np.ndarray, pivot: float) -> tuple[int, int]:
    below = equal = 0
    for i in range(candidates.size):
        below += weights[i] * (candidates[i] < pivot)
        equal += weights[i] * (candidates[i] == pivot)
    return below, equal


@helper
def _candidate(x: Floats, i: int, mu: float) -> float:
    """Return the delta that puts the line through point i (Equation 4.3)."""
    lever = _lever(i, x.size)
    return (_rise(x, i) - mu) / lever * x.size if lever else np.inf


@helper
def _next_pivot(candidates: Floats, share: float) -> float:
    """Pick a candidate a little nearer the middle than the given share of the order."""
    picks = min(31, candidates.size)
    rank, stride = int((0.1 + 0.8 * share) * picks), candidates.size // picks
    for i in range(picks):
        pivot, below, equal = candidates[i * stride], 0, 0
        for k in range(picks):
            below += candidates[k * stride] < pivot
            equal += candidates[k * stride] == pivot
        if below <= rank < below + equal:
            break
    return pivot


@kernel
def median_slope(
    x: Floats, mu: float, guess: float, candidates: Floats, weights: np.ndarray
) -> float:
    """Return the delta that minimises the discretised distance (Algorithm 4.5).

    The distance's derivative at a candidate is the weight of the candidates below it less that of
    those above. So the binary search needs no sort: each step weighs both sides of a pivot and
    keeps the side that holds the minimum. Where the minimum is flat, its middle is returned.
    `candidates` and the int32 `weights` are scratch space as long as `x`.
    """
    count, pivot = x.size, guess
    for i in range(count):
        candidates[i], weights[i] = _candidate(x, i, mu), abs(_lever(i, count))
    remaining = count * count // 2  # the weight of the candidates left
    missing = remaining // 2  # how much of it lies below the minimum; the total is even
    while True:
        below, equal = _weigh(candidates[:count], weights[:count], pivot)
        if below < missing <= below + equal:
            break
        sign, kept = 1.0 if below >= missing else -1.0, np.uint64(0)
        remaining = below if sign > 0 else remaining - below - equal
        missing = missing if sign > 0 else missing - below - equal
        for i in range(count):
            value = candidates[i]
            candidates[kept], weights[kept] = value, weights[i]
            kept += np.uint64(sign * value < sign * pivot)
        count = int(np.int64(kept))
        pivot = _next_pivot(candidates[:count], missing / remaining)
    if missing == below + equal:
        above = np.inf
        for i in range(x.size):
            above = min(above, _candidate(x, i, mu)) if _candidate(x, i, mu) > pivot else above
        pivot = (pivot + above) / 2
    return max(pivot, 0.0)


@reordering_kernel
def distances(x: Floats, mu: float, delta: float) -> tuple[float, float]:
    """Return n times the segment's discretised and exact distances (Equations 3.3 and 3.4)."""
    step = delta / x.size
    discretised = exact = 0.0
    for i in range(x.size):
        gap = _rise(x, i) - mu - step * _lever(i, x.size)
        discretised += abs(gap)
        exact += mean_gap(gap - step, gap + step)
    return discretised, exact


@kernel
def bisection_point(x: Floats, mu: float, slope: float, sloped: bool) -> int:
    """Return the cut that leaves the least squared error to two fitted lines (Algorithm 4.7).

    Equivalently it leaves the most to be explained, which for k points with sum S and moment M
    about their middle is S²/k + 3M²/k³. `slope` is the whole segment's least-squares delta.
    Lines are level unless `sloped`.
    """
    size, scale, factor = x.size, 1 / (x[-1] - x[0]), 3.0 if sloped else 0.0
    whole_moment = slope * scale * size * size / 3
    totals, moments, scores = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    best, most, total, moment, odd = 1, -1, 0.0, 0.0, 1.0
    for start in range(0, size - 1, _BLOCK):
        count, peak = min(_BLOCK, size - 1 - start), 0
        for i in range(count):
            value = (_rise(x, np.uint64(start + i)) - mu) * scale
            total, moment, odd = total + value, moment + value * odd, odd + 2
            totals[i], moments[i] = total, moment
        for i in range(count):
            k, sum_ = np.float64(np.int32(start + i + 1)), totals[i]
            both = 1 / (k * (size - k))
            left, right = (size - k) * both, k * both
            tilt = (moments[i] - k * sum_) * left
            other = (whole_moment - moments[i] + (size + k) * sum_) * right
            scores[i] = sum_ * sum_ * (left + right) + factor * (tilt**2 * left + other**2 * right)
            peak = max(peak, to_bits(scores[i]))
        if peak > most:
            best, most = start + 1, peak
            while to_bits(scores[best - start - 1]) != peak:
                best += 1
    return best


@kernel
def repair(rooms: Floats, delta: Floats) -> None:
    """Make overlapping neighbours meet halfway, but between their means (Algorithm 4.9).

    `rooms` holds the distance from each mean to the next.
    """
    for s in range(rooms.size):
        room = max(rooms[s], 0.0)
        if delta[s] + delta[s + 1] > room:
            delta[s] = min(max((room + delta[s] - delta[s + 1]) / 2, 0.0), room)
            delta[s + 1] = room - delta[s]
