"""The worst error of VaR over all levels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core.jit import Floats
from pwl_numba.distributions.evaluate import snapped
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.resolution import is_light
from pwl_numba.samples import bin_table, sorting
from pwl_numba.samples.bin_table import HIGH, LIGHT_TAIL, LOW, WEIGHT
from pwl_numba.samples.sample import as_sample


def _levels(weights: Floats) -> Floats:
    return bin_table.integrate(np.array(weights), np.zeros(weights.size))[0]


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
        y, starts, stops = snapped(np.array(y), self.levels), self.levels[:-1], self.levels[1:]
        counts = (starts < stops) & (stops > floor) & (starts < 1 - floor)
        worst = 0.0
        for levels, side, values, sign in (
            (np.maximum(starts, floor), "right", self.high, 1),
            (np.minimum(stops, 1 - floor), "left", self.low, -1),
        ):
            p, values = levels[counts], values[counts]
            k = np.clip(np.searchsorted(y, p, side), 1, y.size - 1)  # type: ignore[call-overload]
            own = x[k - 1] + (x[k] - x[k - 1]) * ((p - y[k - 1]) / (y[k] - y[k - 1]))
            with np.errstate(divide="ignore", invalid="ignore"):
                worst = np.fmax.reduce(sign * (values - own) / self.scale(values), initial=worst)
        return float(worst)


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
