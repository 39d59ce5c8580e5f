"""Keep VaR too: within a relative error at every level, and exact at some."""

from typing import NamedTuple

import numpy as np

from pwl_numba.compression.bins import Bins
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.distances.quantile import Envelope, snapped
from pwl_numba.distributions.evaluate import level_slack
from pwl_numba.distributions.piecewise import PiecewiseLinear

NO_LIMITS = np.empty((2, 0))
_AIM = 1 - 1e-3  # of the accuracy; the rest is left for rounding


class Guard(NamedTuple):
    """What is asked of VaR. Tails lighter than `floor` are not measured."""

    accuracy: float | None
    floor: float = 0.0

    def limits(self, bins: Bins) -> Floats:
        """Return for each bin the least and the greatest value that the result may take on it."""
        if self.accuracy is None:
            return NO_LIMITS
        envelope, aim, means = bins.envelope, _AIM * self.accuracy, bins.means()
        least = envelope.high - aim * envelope.scale(envelope.high)
        most = envelope.low + aim * envelope.scale(envelope.low)
        # The search needs each bin's own mean to be allowed. If it is not, the check will fail.
        return np.array([np.minimum(least, means), np.maximum(most, means)])

    def widths(self, bins: Bins) -> Floats:
        """Return how wide a bin may be near each of these: a sixth of the error allowed."""
        if self.accuracy is None:
            return np.empty(0)
        return self.accuracy / 6 * bins.envelope.scale(np.clip(0, bins.low, bins.high))

    def error(self, bins: Bins, x: Floats, y: Floats) -> float:
        """Return a bound on the points' VaR error, rounding of values and of levels included."""
        return bins.envelope.error(x, y, self.floor) * (1 + 1e-5) + 1e-13

    def holds(self, bins: Bins, x: Floats, y: Floats) -> bool:
        """Tell whether points meet the accuracy."""
        return self.accuracy is None or self.error(bins, x, y) <= self.accuracy


def on_steps(levels: Floats, bins: Bins) -> Floats:
    """Return the levels, each moved onto the step of the sample that it stands for, if any."""
    return np.unique(snapped(levels, bins.curve[0])) if levels.size else levels


def exact_levels(dist: PiecewiseLinear, envelope: Envelope, levels: Floats) -> tuple[float, ...]:
    """Return those of the levels at which VaR is the sample's own."""
    k = np.searchsorted(envelope.levels[1:-1], levels - level_slack(levels))
    value = dist.ppf(levels)
    return tuple(levels[(value == envelope.low[k]) & (value == envelope.high[k])].tolist())
