"""The normalised Hermite recurrence, with the sign of Marumo and Wolff (2015).

He_0 = 1, He_1 = -x, and He_(k+1) = -(x He_k + sqrt(k) He_(k-1)) / sqrt(k + 1). Points go through
it in blocks that stay in the cache, so the inner loops vectorise and no matrix is formed.
"""

import math

import numpy as np

from pwl_numba.core.jit import Floats, fused_helper, helper, kernel, reordering_kernel

_BLOCK = 512
_FAR = 60.0  # exp(-x²/4) is 0 here, and with it every term


@helper
def _factors(k: int) -> tuple[float, float]:
    return -1 / math.sqrt(k + 1), -math.sqrt(k / (k + 1))


@fused_helper
def _step(x: float, current: float, previous: float, factors: tuple[float, float]) -> float:
    return (factors[0] * x) * current + factors[1] * previous


@helper
def _standard(value: float, origin: float, inverse: float) -> float:
    return (value - origin) * inverse


@reordering_kernel
def power_sums(x: Floats, weights: Floats, origin: float, inverse: float) -> tuple[float, float]:
    """Return the weighted sums of z and z², for ``z = (x - origin) * inverse``."""
    first = second = 0.0
    for i in range(x.size):
        z = _standard(x[i], origin, inverse)
        weighted = z * weights[i] if weights.size else z
        first += weighted
        second += weighted * z
    return first, second


@reordering_kernel
def polynomial_sums(
    x: Floats, weights: Floats, origin: float, inverse: float, degree: int
) -> Floats:
    """Return the weighted sums of He_1 to He_degree over the standardised sample."""
    sums = np.zeros(degree + 3)
    z, current, previous = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, x.size, _BLOCK):
        block = x[start : start + _BLOCK]
        for i in range(block.size):
            z[i], previous[i] = _standard(block[i], origin, inverse), 0.0
            current[i] = weights[start + i] if weights.size else 1.0
        for k in range(0, degree, 4):  # four steps a pass keep the values in registers
            f, g, h, j = _factors(k), _factors(k + 1), _factors(k + 2), _factors(k + 3)
            one = two = three = four = 0.0
            for i in range(block.size):
                a = _step(z[i], current[i], previous[i], f)
                b = _step(z[i], a, current[i], g)
                c = _step(z[i], b, a, h)
                d = _step(z[i], c, b, j)
                previous[i], current[i] = c, d
                one, two, three, four = one + a, two + b, three + c, four + d
            for offset, total in enumerate((one, two, three, four)):
                sums[k + offset] += total
    return sums[:degree]


@helper
def _root_density(x: float) -> float:
    """Return sqrt(phi). Starting from it keeps the recurrence within [-1, 1] everywhere."""
    return math.exp(-x * x / 4) * (2 * math.pi) ** -0.25


@helper
def _near(x: float) -> float:
    return math.copysign(_FAR, x) if abs(x) > _FAR else x


@kernel
def series(coefficients: Floats, x: Floats) -> Floats:
    """Return phi(x) times the sum of ``coefficients[k] * He_k(x)``."""
    out = np.empty(x.size)
    z, root, current, previous = (
        np.empty(_BLOCK),
        np.empty(_BLOCK),
        np.empty(_BLOCK),
        np.empty(_BLOCK),
    )
    for start in range(0, x.size, _BLOCK):
        total = out[start : start + _BLOCK]
        for i in range(total.size):
            z[i] = _near(x[start + i])
            current[i] = root[i] = _root_density(z[i])
            previous[i] = total[i] = 0.0
        for k in range(coefficients.size):
            coefficient, factors = coefficients[k], _factors(k)
            for i in range(total.size):
                total[i] += coefficient * current[i]
                previous[i], current[i] = current[i], _step(z[i], current[i], previous[i], factors)
        for i in range(total.size):
            total[i] *= root[i]
    return out


@kernel
def basis(x: Floats, degree: int) -> Floats:
    """Return phi(x) He_k(x) for k from 0 to `degree`, with a row for each of a few points."""
    out = np.empty((x.size, degree + 1))
    for i in range(x.size):
        z, previous = _near(x[i]), 0.0
        current = root = _root_density(z)
        for k in range(degree + 1):
            out[i, k] = root * current
            previous, current = current, _step(z, current, previous, _factors(k))
    return out
