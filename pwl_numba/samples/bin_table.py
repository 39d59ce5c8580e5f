"""Work on bins: rows of (weight, minimum, maximum, mean - minimum), in the order of their means.

Write D(p) for the integral over (0, p) of the mean less the quantile function. It is concave,
zero at both ends, and equals p times the lower TVaR deviation. Putting each bin's weight on its
mean bounds D from below; splitting it between the minimum and the maximum bounds D from above.
"""

import numpy as np

from pwl_numba.core.floats import add, clip, larger, smaller
from pwl_numba.core.jit import Flags, Floats, Integer, helper, kernel, stage

WEIGHT, LOW, HIGH, EXCESS = range(4)
#: In an upper tail lighter than this, rounding a level moves it by over 2**-29 of the tail.
LIGHT_TAIL = 2.0**-24
#: A bin touches a level if it comes this near. That is more than any level may pass a step by.
_REACH = 1e-12
ATOM_SLACK = 1 - 1e-6  #: of the share that makes an atom; it allows for rounding in plain sums


@kernel
def distinct(x: Floats, weights: Floats) -> Floats:
    """Return a bin for each distinct value of a sorted sample."""
    return distinct_inline(x, weights)


@stage
def distinct_inline(x: Floats, weights: Floats) -> Floats:
    """Do `distinct` in place of a call, so that writable arrays compile no second signature."""
    count = 1
    for i in range(x.size - 1):
        count += x[i] != x[i + 1]
    bins = np.empty((count, 4))
    k, total, carry = 0, 0.0, 0.0
    for i in range(x.size):
        if weights.size:
            total, carry = add(total, carry, weights[i])
        else:
            total += 1
        if i + 1 == x.size or x[i + 1] != x[i]:
            bins[k, WEIGHT], bins[k, EXCESS] = total + carry, 0.0
            bins[k, LOW] = bins[k, HIGH] = x[i]
            k, total, carry = k + 1, 0.0, 0.0
    return bins


@kernel
def centre(bins: Floats) -> tuple[Floats, Floats, float, float]:
    """Return the bins' masses, their means less the mean, and the mean as a sum of two floats."""
    mass, offset = np.empty(len(bins)), np.empty(len(bins))
    total = carry = 0.0
    for k in range(len(bins)):
        total, carry = add(total, carry, bins[k, WEIGHT])
    mean = rest = 0.0
    for k in range(len(bins)):
        mass[k] = bins[k, WEIGHT] / (total + carry)
        mean, rest = add(mean, rest, mass[k] * (bins[k, LOW] + bins[k, EXCESS]))
    mean += rest
    # That mean is off by a rounding of its own size, which can dwarf the spread. Differences from
    # it are exact or nearly so, and their mean is the missing part.
    rest = carry = 0.0
    for k in range(len(bins)):
        offset[k] = (bins[k, LOW] - mean) + bins[k, EXCESS]
        rest, carry = add(rest, carry, mass[k] * offset[k])
    rest += carry
    for k in range(len(bins)):
        offset[k] -= rest
    return mass, offset, mean, rest


@kernel
def integrate(weight: Floats, offset: Floats) -> tuple[Floats, Floats]:
    """Return the level and D at each step of a discrete distribution, given about its mean.

    D is summed inwards from both ends, so every term is positive and both tails keep their digits.
    """
    size = weight.size
    level, deviation = np.empty(size + 1), np.empty(size + 1)
    level[0] = deviation[0] = deviation[size] = total = carry = 0.0
    for k in range(size):
        total, carry = add(total, carry, weight[k])
        level[k + 1] = total + carry
    whole = level[size]
    for k in range(size + 1):
        level[k] /= whole
    k, total, carry = size - 1, weight[size - 1], 0.0
    while total < LIGHT_TAIL * whole:  # from the top, these levels are rounded only once
        level[k] = 1 - (total + carry) / whole
        k -= 1
        total, carry = add(total, carry, weight[k])
    # D rises up to `turn`, while the values are below the mean, and falls after it.
    turn, total, carry = 0, 0.0, 0.0
    while turn < size - 1 and offset[turn] < 0 and offset[turn + 1] < 0:
        total, carry = add(total, carry, -weight[turn] / whole * offset[turn])
        turn += 1
        deviation[turn] = total + carry
    total = carry = 0.0
    for k in range(size - 1, turn, -1):
        total, carry = add(total, carry, weight[k] / whole * offset[k])
        deviation[k] = total + carry
    return level, deviation


@helper
def _bin(bins: Floats, k: Integer) -> tuple[float, float, float, float]:
    return bins[k, WEIGHT], bins[k, LOW], bins[k, HIGH], bins[k, EXCESS]


@kernel
def survey(bins: Floats, share: float) -> tuple[Floats, Flags]:
    """Return D times the total weight at each edge, and the bins with about `share` of it or more.

    Plain sums make this quick. It steers merging and splitting, and no bound rests on it.
    """
    size = len(bins)
    deviation, heavy = np.empty(size + 1), np.empty(size, np.bool_)
    (_, origin, _, _), whole, moment = _bin(bins, size // 2), 0.0, 0.0
    for k in range(size):
        weight, low, _, excess = _bin(bins, k)
        whole += weight
        moment += weight * (low - origin + excess)
    deviation[0] = deviation[size] = below = above = 0.0
    mean, limit, turn = moment / whole, share * whole * ATOM_SLACK, 0
    for k in range(size):
        weight, low, _, excess = _bin(bins, k)
        offset, heavy[k] = low - origin + excess - mean, weight > limit
        if offset < 0 and k + 1 < size:
            below -= weight * offset
            turn, deviation[k + 1] = k + 1, below
    for k in range(size - 1, turn, -1):
        weight, low, _, excess = _bin(bins, k)
        above += weight * (low - origin + excess - mean)
        deviation[k] = above
    return deviation, heavy


@helper
def upper_share(low: float, high: float, excess: float) -> float:
    """Return the share of a bin's weight on its maximum, if the rest is on its minimum."""
    return clip(excess / (high - low), 0.0, 1.0) if high > low else 0.0


@kernel
def flag_levels(bins: Floats, levels: Floats, flags: Flags) -> None:
    """Flag the bins that hold or touch any of some increasing levels."""
    if not levels.size:
        return
    whole = carry = 0.0
    for k in range(len(bins)):
        whole, carry = add(whole, carry, bins[k, WEIGHT])
    # From the top down, since most levels are near it. `above` is the weight beyond bin k.
    k, whole, above, carry = len(bins) - 1, whole + carry, 0.0, 0.0
    for j in range(levels.size - 1, -1, -1):
        nearest, furthest = (1 - levels[j] - _REACH) * whole, (1 - levels[j] + _REACH) * whole
        while True:
            weight = bins[k, WEIGHT]
            through = above + carry + weight
            flags[k] |= through >= nearest
            if k == 0 or through > furthest:
                break
            above, carry = add(above, carry, weight)
            k -= 1


@kernel
def merged_with(bins: Floats, dropped: Flags, others: Floats) -> Floats:
    """Return the bins that are not dropped, together with others that lie between them."""
    merged = np.empty((len(bins) + len(others), 4))
    count = other = 0
    for k in range(len(bins) + 1):
        while other < len(others) and (k == len(bins) or others[other, LOW] <= bins[k, LOW]):
            for column in range(4):
                merged[count, column] = others[other, column]
            count, other = count + 1, other + 1
        if k < len(bins) and not dropped[k]:
            for column in range(4):
                merged[count, column] = bins[k, column]
            count += 1
    return merged[:count]


@kernel
def bracket_widths(bins: Floats, deviation: Floats) -> Floats:
    """Return the largest gap between the bounds on D within each bin, relative to the upper.

    `deviation` is that of `survey`.
    """
    widths = np.empty(len(bins))
    for k in range(len(bins)):
        share = upper_share(bins[k, LOW], bins[k, HIGH], bins[k, EXCESS])
        gap = bins[k, WEIGHT] * (1 - share) * bins[k, EXCESS]
        chord = share * deviation[k] + (1 - share) * deviation[k + 1]
        widths[k] = gap / (chord + gap) if gap > 0 else 0.0
    return widths


@kernel
def coarsen(
    bins: Floats, sizes: Floats, tolerance: float, alone: Flags, widths: Floats
) -> tuple[Floats, int]:
    """Merge neighbours while weight times the gap of their bracket is within a share of `sizes`.

    The sizes are given at the bins' edges. If there are `widths`, no merged bin is wider than the
    entry of its first or its last part. Also returns the most bins merged into one.
    """
    merged = np.empty((len(bins), 4))
    count = longest = start = 0
    # The open bin covers start:stop. Its `moment` is about its own minimum, so no offset enters.
    while start < len(bins):
        weight, low, high, excess = _bin(bins, np.int64(start))
        moment, first, stop = weight * excess, tolerance * sizes[start], start + 1
        for k in range(np.uint64(stop), np.uint64(stop if alone[start] else len(bins))):
            new, new_low, new_high, excess = _bin(bins, np.int64(k))
            if new_low < low:
                new_moment = moment + new * excess + weight * (low - new_low)
            else:
                new_moment, new_low = moment + new * (excess + (new_low - low)), low
            new_high = larger(new_high, high)
            box = (weight + new) * (new_high - new_low)
            # The floor keeps a nearly weightless end from hiding in a wide bin.
            gap = larger(new_moment * (1 - new_moment / box), box / 64)
            if alone[k] or not gap <= smaller(first, tolerance * sizes[k + np.uint64(1)]):
                break
            if widths.size and new_high - new_low > smaller(widths[start], widths[k]):
                break
            weight, low, high, moment, stop = weight + new, new_low, new_high, new_moment, stop + 1
        merged[count, WEIGHT], merged[count, LOW], merged[count, HIGH] = weight, low, high
        merged[count, EXCESS] = clip(moment / weight, 0.0, high - low)
        longest = stop - start if stop - start > longest else longest
        count, start = count + 1, stop
    return merged[:count], longest
