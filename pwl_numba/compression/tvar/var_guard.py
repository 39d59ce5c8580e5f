"""Keep VaR too: within a relative error at every level, and exact at some."""

from typing import Any, NamedTuple

import numpy as np

from pwl_numba.compression.bins import Bins
from pwl_numba.core.jit import Floats, kernel
from pwl_numba.distributions.evaluate import cell_at, level_slack, step_slack
from pwl_numba.samples.bin_table import HIGH, LOW, WEIGHT, integrate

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
        # This is `Envelope.scale`, without the cost of an envelope.
        nearest_to_zero = np.maximum(bins.low, -bins.high)
        deviation = float(bins.mass @ np.abs(bins.offset))
        return self.accuracy / 6 * np.maximum(nearest_to_zero, deviation)

    def error(self, bins: Bins, x: Floats, y: Floats) -> float:
        """Return a bound on the points' VaR error, rounding of values and of levels included."""
        return float(bins.envelope.error(x, y, self.floor)) * (1 + 1e-5) + 1e-13

    def holds(self, bins: Bins, x: Floats, y: Floats) -> bool:
        """Tell whether points meet the accuracy."""
        return self.accuracy is None or self.error(bins, x, y) <= self.accuracy


@kernel
def ranges_if_disjoint(bins: Floats, levels: Floats) -> Floats:
    """Do `_var_ranges` quickly. Return no rows if the bins overlap, as those of a summary do."""
    weights, found = np.empty(len(bins)), np.empty((levels.size, 2))
    for k in range(len(bins)):
        weights[k] = bins[k, WEIGHT]
        if k > 0 and bins[k, LOW] < bins[k - 1, HIGH]:
            return found[:0]
    edges = integrate(weights, weights)[0]  # the levels do not depend on the second argument
    for i in range(levels.size):
        k = cell_at(edges, levels[i])
        found[i, 0], found[i, 1] = bins[k, LOW], bins[k, HIGH]
    return found


def _var_ranges(bins: Bins, levels: Floats) -> Floats:
    """Return a row for each level: the least and the greatest that the sample's VaR can be."""
    if (ranges := ranges_if_disjoint(bins.table, levels)).size:
        return ranges
    edges, low, high, _ = bins.envelope
    cells = edges[1:-1].searchsorted(levels - level_slack(levels))
    return np.column_stack((low[cells], high[cells]))


@kernel
def atoms_at(x: Floats, y: Floats, levels: Floats) -> Floats:
    """Return the points' VaR at each level if that is plainly an atom's value, and else NaN."""
    found = np.empty(levels.size)
    for i in range(levels.size):
        k = cell_at(y, levels[i])
        is_inside = levels[i] - y[k + 1] <= step_slack(0)  # or `ppf` might read past the atom
        found[i] = x[k] if x[k] == x[k + 1] and is_inside else np.nan
    return found


def proven_at(levels: Floats, bins: Bins, x: Floats, y: Floats) -> dict[str, Any]:
    """Return the fields of a certificate that say what is proven of VaR at some levels."""
    ends = _var_ranges(bins, levels)
    exact, ranges = [], []
    for level, own, (least, most) in zip(
        levels.tolist(), atoms_at(x, y, levels).tolist(), ends.tolist(), strict=True
    ):
        if least == own == most:
            exact.append(level)
        else:
            ranges.append((level, least, most))
    return {"exact_levels": tuple(exact), "quantile_ranges": tuple(ranges)}
