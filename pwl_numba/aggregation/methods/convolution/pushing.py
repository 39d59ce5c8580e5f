"""A function of the total in a layer, moved from that total's lattice to the year's."""

import numpy as np

from pwl_numba.aggregation.methods.convolution.lattice import Lattice
from pwl_numba.aggregation.methods.convolution.measures import Measure, Measures
from pwl_numba.core.floats import clip
from pwl_numba.core.jit import Floats, helper, kernel
from pwl_numba.distributions.marginals.mapped import Ramp

_SPILL = 30  # points below zero that a sum of spread claims can reach
_NOISE = 1e-18  # lighter masses at the two ends of a total are the FFT's rounding


@helper
def _correct_bend(x: Floats, step: float, knot: float, change: float, y: Floats) -> None:
    """Move the two values of `y` beside a knot at which the slope changes.

    A sum over the lattice misses the integral there, by the first term of Euler and Maclaurin's
    formula. The move makes up for that.
    """
    place = (knot - x[0]) / step
    if 0 <= place < x.size - 1:
        i = int(place)
        part = place - i
        move = change * step * (part * part - part + 1 / 6) / 2
        y[i] += move * (1 - part)
        y[i + 1] += move * part


@helper
def _mass_between(x: Floats, masses: Floats, step: float, low: float, high: float) -> float:
    """Add up masses. A point within half a step of an end lies partly on each side of it."""
    total = 0.0
    for i in range(x.size):
        past_low = clip((x[i] - low) / step + 0.5, 0.0, 1.0)
        past_high = clip((x[i] - high) / step + 0.5, 0.0, 1.0)
        total += masses[i] * (past_low - past_high)
    return total


@kernel
def _on_ramp(
    x: Floats, masses: Floats, step: float, ramp: tuple[Floats, Floats, Floats], top: float
) -> tuple[Floats, Floats]:
    """Return a ramp's values at lattice points, and the mass on each of its flat pieces.

    The total lies from 0 to `top`. Masses spill over those ends, where the ramp goes on straight.
    """
    knots, values, slopes = ramp
    slack, first, last = 1e-12 * max(abs(knots[0]), abs(knots[-1])), 0, 0
    for knot in knots:
        first += knot <= slack
        last += knot < top - slack
    last = max(first, last)
    y, flat, piece = np.empty(x.size), np.zeros(slopes.size), first
    for i in range(x.size):
        while piece < last and x[i] >= knots[piece]:
            piece += 1
        left = max(piece - 1, 0)
        y[i] = values[left] + slopes[piece] * (x[i] - knots[left])
    for bend in range(first, last):
        _correct_bend(x, step, knots[bend], slopes[bend + 1] - slopes[bend], y)
    for piece in range(first, last + 1):
        if slopes[piece] == 0:
            low = knots[piece - 1] if piece > first else -np.inf
            high = knots[piece] if piece < last else np.inf
            flat[piece] = _mass_between(x, masses, step, low, high)
    return y, flat


class LayerTotal:
    """The total of some claims in a layer, which is at most `top`."""

    def __init__(self, lattice: Lattice, total: Measure, top: float) -> None:
        self._total, self._step, self._top = total, lattice.step, top
        self._x, self._masses = np.empty(0), np.empty(0)
        if np.ndim(total.smooth):
            masses = lattice.masses(total.smooth)[lattice.below - _SPILL :]
            noise = _NOISE * np.exp(lattice.rate * np.arange(masses.size))
            held = np.flatnonzero(np.abs(masses) > noise)
            first, stop = (held[0], held[-1] + 1) if held.size else (0, 0)
            self._x = lattice.step * (np.arange(first, stop) - _SPILL)
            self._masses = masses[first:stop].copy()
        self._beyond = 1 - total.masses.sum() - self._masses.sum()

    def through(self, ramp: Ramp, shift: float, year: Measures) -> Measure:
        """Return the measure of ``ramp(total) + shift`` on the year's lattice."""
        knots, values, slopes = np.array(ramp.knots), np.add(ramp.values, shift), ramp.slopes
        levels, flat, smooth = np.append(values[0], values), np.zeros(len(slopes)), 0.0
        if self._x.size:
            arrays = knots, values, np.array(slopes)
            y, flat = _on_ramp(self._x, self._masses, self._step, arrays, self._top)
            smooth = year.spectrum(np.append(y, levels), np.append(self._masses, -flat))
        if not slopes[-1]:  # what lies past the lattice is on the last flat piece
            flat[-1] += self._beyond
        if self._total.values.size:
            levels = np.append(levels, ramp(self._total.values) + shift)
            flat = np.append(flat, self._total.masses)
        return year.of(levels, flat, smooth)
