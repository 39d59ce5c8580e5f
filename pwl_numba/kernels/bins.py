"""Work on bins: rows of (weight, minimum, maximum, mean - minimum), in the order of their means.

Write D(p) for the integral over (0, p) of the mean less the quantile function. It is concave,
zero at both ends, and equals p times the lower TVaR deviation. Putting each bin's weight on its
mean bounds D from below; splitting it between the minimum and the maximum bounds D from above.
"""

import numpy as np

from pwl_numba.kernels.floats import add, clip
from pwl_numba.kernels.jit import Flags, Floats, helper, kernel

WEIGHT, LOW, HIGH, EXCESS = range(4)


@kernel
def distinct(x: Floats, weights: Floats) -> Floats:
    """Return a bin for each distinct value of a sorted sample."""
    count = 1
    for i in range(1, x.size):
        count += x[i] != x[i - 1]
    bins = np.empty((count, 4))
    k, total, carry = 0, 0.0, 0.0
    for i in range(x.size):
        total, carry = add(total, carry, weights[i] if weights.size else 1.0)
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
def _upper_share(low: float, high: float, excess: float) -> float:
    return clip(excess / (high - low), 0.0, 1.0) if high > low else 0.0


@kernel
def bracket_widths(bins: Floats, mass: Floats, deviation: Floats) -> Floats:
    """Return the largest gap between the bounds on D within each bin, relative to the upper."""
    widths = np.empty(len(bins))
    for k in range(len(bins)):
        share = _upper_share(bins[k, LOW], bins[k, HIGH], bins[k, EXCESS])
        gap = mass[k] * (1 - share) * bins[k, EXCESS]
        chord = share * deviation[k] + (1 - share) * deviation[k + 1]
        widths[k] = gap / (chord + gap) if gap > 0 else 0.0
    return widths


@kernel
def coarsen(bins: Floats, allowance: Floats, alone: Flags) -> tuple[Floats, int]:
    """Merge neighbours while weight times the gap of their bracket stays within `allowance`.

    The allowance is given at the bins' edges. Also returns the most bins merged into one.
    """
    merged = np.empty((len(bins), 4))
    count = longest = start = 0
    while start < len(bins):
        weight, low, high = bins[start, WEIGHT], bins[start, LOW], bins[start, HIGH]
        moment = weight * bins[start, EXCESS]
        stop = start + 1
        while stop < len(bins) and not (alone[start] or alone[stop]):
            next_weight = weight + bins[stop, WEIGHT]
            next_low, next_high = min(low, bins[stop, LOW]), max(high, bins[stop, HIGH])
            next_moment = moment + weight * (low - next_low)
            next_moment += bins[stop, WEIGHT] * (bins[stop, LOW] - next_low + bins[stop, EXCESS])
            share = _upper_share(next_low, next_high, next_moment / next_weight)
            # The floor on the share keeps a nearly weightless end from hiding in a wide bin.
            gap = max(next_moment * (1 - share), next_weight * (next_high - next_low) / 64)
            if not gap <= min(allowance[start], allowance[stop + 1]):
                break
            weight, low, high, moment = next_weight, next_low, next_high, next_moment
            stop += 1
        merged[count, WEIGHT], merged[count, LOW], merged[count, HIGH] = weight, low, high
        merged[count, EXCESS] = clip(moment / weight, 0.0, high - low)
        count, longest, start = count + 1, max(longest, stop - start), stop
    return merged[:count], longest


@kernel
def extreme_masses(bins: Floats, mass: Floats, lean: float, pivots: tuple[float, float]) -> Floats:
    """Split each bin's mass between its minimum and maximum so as to keep its mean.

    The mean is first moved by `lean` times its distance from the pivots that it was summed about,
    to cover its rounding error in a chosen direction.
    """
    masses = np.empty(2 * len(bins))
    for k in range(len(bins)):
        low, high = bins[k, LOW], bins[k, HIGH]
        reach = high - low + max(abs(low - pivots[0]), abs(low - pivots[1]))
        share = _upper_share(low, high, bins[k, EXCESS] + lean * reach)
        masses[2 * k], masses[2 * k + 1] = mass[k] * (1 - share), mass[k] * share
    return masses
