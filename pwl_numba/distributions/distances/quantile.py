"""The worst error of VaR over all levels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core.floats import larger, smaller
from pwl_numba.core.jit import Floats, helper, kernel
from pwl_numba.distributions.evaluate import snapped
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.resolution import is_light
from pwl_numba.samples import bin_table, sorting
from pwl_numba.samples.bin_table import HIGH, LIGHT_TAIL, LOW, WEIGHT
from pwl_numba.samples.sample import as_sample


def _levels(weights: Floats) -> Floats:
    return bin_table.integrate(np.array(weights), np.zeros(weights.size))[0]


@helper
def _on_line(x: Floats, y: Floats, k: int, level: float) -> float:
    return x[k - 1] + (x[k] - x[k - 1]) * ((level - y[k - 1]) / (y[k] - y[k - 1]))


@kernel
def _worst_error(
    levels: Floats, ends: Floats, deviation: float, x: Floats, y: Floats, floor: float
) -> float:
    """Compare the points with each cell's greatest value at its start, and its least at its end."""
    worst, first, last = 0.0, 1, 1
    for k in range(levels.size - 1):
        start, stop = larger(levels[k], floor), smaller(levels[k + 1], 1 - floor)
        if not start < stop:
            continue
        while first < y.size - 1 and y[first] <= start:
            first += 1
        while last < y.size - 1 and y[last] < stop:
            last += 1
        low, high = ends[0, k], ends[1, k]
        under = (high - _on_line(x, y, first, start)) / larger(abs(high), deviation)
        over = (_on_line(x, y, last, stop) - low) / larger(abs(low), deviation)
        if (np.isnan(under) or np.isnan(over)) and deviation > 0:
            return np.inf
        worst = larger(under, larger(over, worst))  # a constant 0 gives 0 / 0, which is passed over
    return worst


class Envelope(NamedTuple):
    """From ``levels[k]`` to the next, a sample's quantiles lie in ``low[k]`` to ``high[k]``."""

    levels: Floats
    low: Floats
    high: Floats
    deviation: float  #: the sample's mean absolute deviation, or a little less

    @classmethod
    def of(cls, bins: Floats) -> "Envelope":
        """Return the envelope of every sample with these bins, with a cell for each bin."""
        mass, offset, _, _ = bin_table.centre(bins)
        levels, low, high = _levels(bins[:, WEIGHT]), bins[:, LOW], bins[:, HIGH]
        if (high[:-1] > low[1:]).any():
            # Overlapping bins: quantiles are least with all weight on the minima, and so on.
            ends = []
            for values, edges, side in ((low, levels[:-1], "right"), (high, levels[1:], "left")):
                order = np.argsort(values, kind="stable")
                steps = _levels(bins[order, WEIGHT])
                k = np.searchsorted(steps[1:-1], snapped(edges, steps), side)  # type: ignore[call-overload]
                ends.append(values[order][k])
            low, high = ends
        return cls(levels, low, high, float(mass @ np.abs(offset)) * (1 - 1e-9))

    def scale(self, values: Floats) -> Floats:
        """Return what an error in these quantiles is relative to."""
        return np.maximum(np.abs(values), self.deviation)

    def error(self, x: Floats, y: Floats, floor: float = 0.0) -> float:
        """Return the most that points can be off, in tails heavier than `floor`."""
        ends = np.array([self.low, self.high])
        y = snapped(np.array(y), self.levels)
        return _worst_error(self.levels, ends, self.deviation, np.array(x), y, float(floor))


def quantile_error(
    dist: PiecewiseLinear,
    sample: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    nan_policy: str = "raise",
) -> float:
    """Return the worst error of VaR over all levels, in the terms of `quantile_accuracy`.

    That is relative to the sample's own VaR, or to its mean absolute deviation if that is larger.
    If the sample ends in weights too light for levels, tails under 2**-24 are left out.

    Parameters
    ----------
    dist : PiecewiseLinear
        The approximation.
    sample : array_like
        The values.
    weights : array_like, optional
        A non-negative weight for each value.
    nan_policy : {"raise", "omit"}
        What to do with missing values.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> round(pwl.quantile_error(pwl.PiecewiseLinear([9, 21], [0, 1]), [10, 20]), 9)
    0.5
    """
    if not isinstance(dist, PiecewiseLinear):
        raise TypeError(f"dist must be a PiecewiseLinear, not {type(dist).__name__}")
    bins = bin_table.distinct(*sorting.sort(as_sample(sample, weights, nan_policy))[:2])
    floor = LIGHT_TAIL * is_light(bins[:, WEIGHT] / bins[:, WEIGHT].sum())
    return Envelope.of(bins).error(dist.x, dist.y, floor if weights is not None else 0.0)
