"""The loops of Arbenz and Guevara-Alarcón (2018), each on the sorted values of one segment.

A segment's mean `mu` is measured from its first value, so that nothing depends on a shift.
"""

import numpy as np

from pwl_numba.core.jit import Floats, Integer, helper, kernel, reordering_kernel
from pwl_numba.distributions.distances.area import mean_gap

_BLOCK = 128
_PROBES = 256


@helper
def _rise(x: Floats, i: Integer) -> float:
    return x[i] - x[0]


@helper
def _lever(i: Integer, size: int) -> float:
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
def _candidate(x: Floats, i: Integer, mu: float) -> float:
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
def _select(
    candidates: Floats, weights: np.ndarray, missing: int, pivot: float
) -> tuple[float, bool]:
    """Return the least candidate with weight `missing` at or below it, and whether exactly that.

    Each step weighs both sides of a pivot and keeps the side that holds the answer, in place.
    """
    count, remaining = candidates.size, 0
    for i in range(count):
        remaining += weights[i]
    # The answer is among the first `count` candidates. Each turn drops the pivot, so this ends.
    while True:
        below, equal = _weigh(candidates[:count], weights[:count], pivot)
        if below < missing <= below + equal:
            return pivot, missing == below + equal
        sign, kept = 1.0 if below >= missing else -1.0, np.uint64(0)
        remaining = below if sign > 0 else remaining - below - equal
        missing = missing if sign > 0 else missing - below - equal
        for i in range(count):
            value = candidates[i]
            candidates[kept], weights[kept] = value, weights[i]
            kept += np.uint64(sign * value < sign * pivot)
        count = int(np.int64(kept))
        pivot = _next_pivot(candidates[:count], missing / remaining)


@kernel
def _probed(x: Floats, mu: float, guess: float, share: float) -> float:
    """Estimate a weighted quantile of the candidates from evenly spaced points."""
    candidates, weights, total = np.empty(_PROBES), np.empty(_PROBES, np.int32), 0
    for k in range(_PROBES):
        i = (2 * k + 1) * x.size // (2 * _PROBES)
        candidates[k], weights[k] = _candidate(x, i, mu), abs(_lever(i, x.size))
        total += weights[k]
    return _select(candidates, weights, int(share * total), guess)[0]


@kernel
def _gather(
    x: Floats, mu: float, span: tuple[float, float], candidates: Floats, weights: np.ndarray
) -> tuple[int, int, int]:
    """Keep the candidates within a span; return their number, their weight and the weight below."""
    (low, high), block = span, np.empty(_BLOCK)
    kept, inside, below = np.uint64(0), 0, 0
    for start in range(0, x.size, _BLOCK):
        size, before = min(_BLOCK, x.size - start), inside
        for k in range(size):
            block[k] = value = _candidate(x, np.uint64(start + k), mu)
            weight = abs(2 * (start + k) + 1 - x.size)
            below += weight if value < low else 0
            inside += weight if (value >= low) & (value <= high) else 0
        for k in range(size if inside > before else 0):
            candidates[kept], weights[kept] = block[k], abs(2 * (start + k) + 1 - x.size)
            kept += np.uint64((block[k] >= low) & (block[k] <= high))
    return int(np.int64(kept)), inside, below


@kernel
def median_slope(
    x: Floats, mu: float, guess: float, candidates: Floats, weights: np.ndarray
) -> float:
    """Return the delta that minimises the discretised distance (Algorithm 4.5).

    The distance's derivative at a candidate is the weight of the candidates below it less that of
    those above. So the binary search needs no sort, and in a long segment it can start from a span
    that a few probes suggest. Where the minimum is flat, its middle is returned.
    `candidates` and the int32 `weights` are scratch space as long as `x`.
    """
    half = x.size * x.size // 4  # of the weight, whose total is even
    span = -np.inf, np.inf
    if x.size > 8 * _PROBES:
        span = _probed(x, mu, guess, 0.46), _probed(x, mu, guess, 0.54)
    count, inside, below = _gather(x, mu, span, candidates, weights)
    if not below < half <= below + inside:
        span = (-np.inf, span[0]) if below >= half else (span[1], np.inf)
        count, inside, below = _gather(x, mu, span, candidates, weights)
    pivot, flat = _select(candidates[:count], weights[:count], half - below, guess)
    if flat:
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


@helper
def _residual(x: Floats, i: Integer, line: tuple[float, float, float]) -> float:
    mu, step, scale = line
    return (_rise(x, i) - mu - step * _lever(i, x.size)) * scale


@reordering_kernel
def _block_sums(x: Floats, line: tuple[float, float, float]) -> Floats:
    """Return the sums of r, (2i + 1) r and r² over the residuals r before each block's edge."""
    sums = np.empty(((x.size + _BLOCK - 1) // _BLOCK + 1, 3))
    sums[0, 0] = sums[0, 1] = sums[0, 2] = 0.0
    for block in range(len(sums) - 1):
        total = moment = square = 0.0
        for i in range(np.uint64(block * _BLOCK), np.uint64(min((block + 1) * _BLOCK, x.size))):
            residual = _residual(x, i, line)
            total, square = total + residual, square + residual * residual
            moment += residual * (_lever(i, x.size) + x.size)
        for k, value in enumerate((total, moment, square)):
            sums[block + 1, k] = sums[block, k] + value
    return sums


@helper
def _explained(
    count: int, middle: int, total: float, moment: float, form: tuple[float, float]
) -> float:
    """Return what a line explains of `count` residuals, whose 2i + 1 average `middle`."""
    factor, saw = form
    inverse = 1 / count if count else 0.0
    tilt = (moment - middle * total) * inverse - saw
    return (total * total + factor * tilt * tilt) * inverse


@kernel
def bisection_point(x: Floats, mu: float, slope: float, sloped: bool) -> int:
    """Return the cut that leaves the least squared error to two fitted lines (Algorithm 4.7).

    Equivalently it leaves the most to be explained, which for k points with sum S and moment M
    about their middle is S²/k + 3M²/k³. Lines are level unless `sloped`.

    The error on one side only grows with that side, so a block's ends bound every cut inside it.
    Starting from the residuals of `slope`, the least-squares delta, keeps that bound sharp.
    """
    size = x.size
    line = mu, slope / size if sloped else 0.0, 1 / (x[-1] - x[0])
    saw = line[1] * line[2] / 3  # the line also rises within each step, and the sample does not
    form, sums = (3.0 if sloped else 0.0, saw), _block_sums(x, line)
    whole, whole_moment, floor = sums[-1, 0], sums[-1, 1], 0.0
    left, right = np.empty(len(sums)), np.empty(len(sums))
    for edge in range(len(sums)):
        k, total, moment = min(edge * _BLOCK, size), sums[edge, 0], sums[edge, 1]
        left[edge] = _explained(k, k, total, moment, form)
        right[edge] = _explained(size - k, size + k, whole - total, whole_moment - moment, form)
        floor = max(floor, left[edge] + right[edge] if 0 < k < size else 0.0)
    best, most = 1, -1.0
    for block in range(len(sums) - 1):
        squares = sums[block + 1, 2] - sums[block, 2] + _BLOCK * 3 * saw * saw
        if left[block] + squares + right[block + 1] < floor * (1 - 1e-9):
            continue
        total, moment = sums[block, 0], sums[block, 1]
        for k in range(block * _BLOCK + 1, min((block + 1) * _BLOCK + 1, size)):
            residual = _residual(x, np.uint64(k - 1), line)
            total, moment = total + residual, moment + residual * (2 * k - 1)
            score = _explained(k, k, total, moment, form)
            score += _explained(size - k, size + k, whole - total, whole_moment - moment, form)
            if score > most:
                best, most = k, score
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
