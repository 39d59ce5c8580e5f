"""The exact worst TVaR error of a piecewise linear distribution against a discrete one."""

import math

import numpy as np

from pwl_numba.core.floats import add, larger, smaller
from pwl_numba.core.jit import Floats, helper, kernel


@helper
def _turning_ratio(start: float, slope: float, bend: float, growth: float) -> float:
    """Return (start + slope s + bend s²) / (1 + growth s) where it turns in (0, 1), or at 0."""
    tilt = slope - start * growth
    if not (bend > 0 and tilt < 0):
        return start
    # The derivative is zero where growth s² + 2 s + tilt / bend = 0. This form of the root adds
    # two positive terms, so it keeps its digits as `growth` tends to 0.
    square = 1 - growth * (tilt / bend)
    s = -(tilt / bend) / (1 + math.sqrt(square)) if square >= 0 else 1.0
    return (start + s * (slope + s * bend)) / (1 + growth * s) if 0 < s < 1 else start


@kernel
def half_error(
    offset: Floats, mass: Floats, x: Floats, y: Floats, upper: bool
) -> tuple[float, float, float, float]:
    """Sweep the levels of one tail, from its end to one half.

    `offset` and `x` are measured from the discrete distribution's mean. Between two steps the error
    of the integrated quantile function is quadratic and D is linear, so their ratio has one
    turning point, in closed form.

    Returns the largest relative errors with the tail too light and too heavy, then D and the
    error of the integral at one half.
    """
    sign = -1.0 if upper else 1.0
    light = heavy = level = edge = edge_carry = 0.0
    error = error_carry = deviation = deviation_carry = value = 0.0
    step = point = 0
    x0 = x1 = y0 = y1 = inverse = 0.0
    # At each turn `error` and `deviation` are the two integrals up to `level`. The discrete step
    # `value` runs on to `edge`, and the line runs from (y0, x0) to (y1, x1); both cover `level`.
    # Signs are flipped for the upper tail, so that either tail is swept as a lower one.
    while level < 0.5:
        while edge + edge_carry <= level and step < offset.size:
            k = offset.size - 1 - step if upper else step
            edge, edge_carry = add(edge, edge_carry, mass[k])
            value, step = sign * offset[k], step + 1
        while y1 <= level:
            k = y.size - 1 - point if upper else point
            x0, y0, point = x1, y1, point + 1
            x1, y1 = sign * x[k], 1 - y[k] if upper else y[k]
            inverse = 1 / (y1 - y0) if y1 > y0 else 0.0
        stop = smaller(smaller(0.5, y1), edge + edge_carry)
        width = stop - level
        if not width > 0:  # a mass too light to move the level: nothing can be proved
            return np.inf, np.inf, 0.0, 0.0
        gap = (x0 - value) + (x1 - x0) * ((level - y0) * inverse)
        rise = (x1 - x0) * (width * inverse) / 2
        start, base = error + error_carry, deviation + deviation_carry
        error, error_carry = add(error, error_carry, width * (gap + rise))
        deviation, deviation_carry = add(deviation, deviation_carry, -value * width)
        end, top = error + error_carry, deviation + deviation_carry
        # The error is convex and sags at most this far, so most steps need no division.
        sag = width * rise / 4
        if not (end < light * top and sag - start < heavy * base and sag - end < heavy * top):
            inside = gap / -value
            if level > 0:
                unit = base if base < 1e-290 else 1.0  # or the span would overflow
                span = width / (base / unit)
                slope, bend, growth = gap / unit * span, rise / unit * span, -value / unit * span
                inside = _turning_ratio(start / base, slope, bend, growth)
            if not (top > 0 and abs(end / top) + abs(inside) < np.inf):
                return np.inf, np.inf, 0.0, 0.0
            light = larger(light, larger(end / top, inside))
            heavy = larger(heavy, larger(-end / top, -inside))
        level = stop
    return light, heavy, deviation + deviation_carry, sign * (error + error_carry)
