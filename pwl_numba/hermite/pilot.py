"""A few weighted points that stand for a sample, and what is estimated or judged from them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pwl_numba.core.jit import Floats
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.hermite.reference import LEAST_DELTA, Johnson
from pwl_numba.samples import sorting
from pwl_numba.samples.sample import Sample

_MOST_POINTS = 2500
#: The 1% point of Kuiper's statistic, times the root of the size, for a cdf that was not fitted.
_KUIPER = 2.0
#: A misfit under these is no concern, however large the sample: in probability, and in deviations.
_SMALL_LEVEL, _SMALL_VALUE = 0.02, 0.03
#: Fewer values in a tail do not show its standard error.
_ENOUGH = 20
#: Beyond so many spreads from the body, a bound at zero makes no difference.
_FAR_BOUND = 1000


class Pilot(NamedTuple):
    """A sample, or for a large one its means between evenly spaced normal scores."""

    values: Floats
    shares: Floats
    #: Kish's effective size of the whole sample.
    size: float
    #: The distribution of the points.
    exact: PiecewiseLinear

    @classmethod
    def of(cls, sample: Sample) -> "Pilot":
        """Make the pilot of a sample."""
        values, weights = sorting.sort(sample)[:2]
        count = values.size
        shares = weights / weights.sum() if weights.size else np.full(count, 1 / count)
        size = 1 / float(np.square(shares).sum()) if weights.size else count
        if count > _MOST_POINTS:
            reach = special.ndtri(1 / count)
            levels = special.ndtr(np.linspace(reach, -reach, _MOST_POINTS))
            cuts = np.searchsorted(np.cumsum(shares), levels).clip(1, count - 1)
            cuts = np.unique(np.r_[0, 1, cuts, count - 1])  # the two ends stand alone
            masses, sums = (np.add.reduceat(a, cuts) for a in (shares, shares * values))
            means = sums / np.maximum(masses, 1e-300)
            values, shares = means.clip(values[cuts], values[np.append(cuts[1:], 0) - 1]), masses
        return cls(values, shares, size, PiecewiseLinear.from_sample(values, weights=shares))

    def usual_score(self) -> float:
        """Return about how far out the furthest of so many normal scores lies."""
        return -float(special.ndtri(0.5 / (self.size + 1)))

    def tail_gap(self, dist: Distribution, side: str, tail: float = 0.01) -> float:
        """Return by how many standard errors a tail's mean lies further out than the sample's."""
        tail = min(max(tail, 5 / self.size), 0.5)  # at least five values
        sign, p = (1, 1 - tail) if side == "upper" else (-1, tail)
        unit = self.exact.std()
        excess = np.maximum(sign * (self.values - self.exact.ppf(p)) / unit, 0)
        variance = self.shares @ (excess - self.shares @ excess) ** 2
        error = max(math.sqrt(variance / self.size) / tail, _SMALL_VALUE)
        mean = dist.tvar(p, side)
        if (count := self.size * tail) < _ENOUGH:  # then a generous one, by the fit's tail
            error = max(error, abs(mean - dist.ppf(p)) / unit * math.sqrt(5 / count))
        return float(sign * (mean - self.exact.tvar(p, side)) / unit / error)

    def mean_gap(self, dist: Distribution) -> float:
        """Return by how many standard errors the mean is off."""
        error = self.exact.std() * max(1 / math.sqrt(self.size), _SMALL_VALUE / 3)
        return abs(dist.mean() - self.exact.mean()) / error

    def misses_body(self, cdf: Callable[[Floats], Floats], slack: float = 1) -> bool:
        """Tell whether a cdf fails Kuiper's test, which sees a lost mode as well as a shift.

        At tied values the cdf may pass anywhere through the sample's step. A `slack` above 1 also
        excuses the smoothing of large steps over their neighbours.
        """
        x = np.unique(self.values)
        levels = cdf(x)
        below = (self.exact.cdf(np.nextafter(x, -np.inf)) - levels).max(initial=0)
        above = (levels - self.exact.cdf(x)).max(initial=0)
        limit = max(_KUIPER / math.sqrt(self.size) - 2 / self.size, _SMALL_LEVEL)
        steps = np.diff(self.exact.y)
        return bool(
            below + above
            > slack * limit + (slack - 1) * steps[steps > 10 / self.size + 0.005].sum()
        )

    def _frame(self) -> tuple[float, float, float]:
        """Return a reference's origin and unit, and on which side of the origin values lie."""
        low, first, middle, third, high = self.exact.ppf([0, 0.1, 0.5, 0.9, 1]).tolist()
        unit = (third - first) / 2.56 or self.exact.std()  # of a normal, its standard deviation
        if low < 0 < high or abs(middle) > _FAR_BOUND * unit:
            return middle, unit, 0.0
        side = 1.0 if low >= 0 else -1.0
        # A density is 0 at its bound, so if the sample holds zeros the bound lies just past them.
        least = np.abs(self.exact.x[self.exact.x != 0]).min()
        return 0.0 if low and high else -side * min(least / 2, unit / 100), unit, side

    def fit_reference(self, plain: bool = False) -> Johnson:
        """Return the Johnson distribution of greatest likelihood; if `plain`, one all but normal.

        Given the other parameters, gamma and delta just standardise the scores. The width is held
        above a share of the spread, since on tied values the likelihood has no maximum.
        """
        origin, unit, side = self._frame()
        u, shares = (self.values - origin) / unit, self.shares
        middle, far = (self.exact.median() - origin) / unit, self.usual_score() + 1.5
        steps = np.diff(self.exact.y)
        for_ties = min(8 * max(float(steps @ steps) - 1 / self.size, 0.0), 0.9)
        narrowest = 0.1 + for_ties

        def unpack(point: Floats) -> tuple[float, float, float]:
            if not side:
                return 0.0, middle + point[0], math.exp(point[1])
            bend = side * math.exp(point[2])
            # A bend stretches y near the median, which must not undo the width kept for ties.
            stretch = 1 + for_ties / narrowest * (bend / middle) ** 2
            return bend, middle + point[0] - bend**2 / middle, stretch * math.exp(point[1])

        def profile(point: Floats) -> tuple[float, float, float]:
            bend, xi, width = unpack(point)
            y = (u - bend**2 / u if side else u) - xi
            angles, logs = np.arcsinh(y / width), np.log(np.hypot(y, width))
            if side:
                logs -= 2 * np.log(np.hypot(1, bend / u))
            mean = float(shares @ angles)
            spread = math.sqrt(shares @ (angles - mean) ** 2) + 1e-300
            # A score far beyond the usual ones would throw the expansion off, so it costs extra.
            stray = max(np.abs(angles - mean).max() / spread - far, 0) ** 2 / self.size
            return math.log(spread) + float(shares @ logs + stray), mean, spread

        start, limits = [0.0, 0.0], [(-30.0, 30.0), (math.log(narrowest), math.log(50))]
        if side:
            least, usual = (math.log(max(v, 1e-100)) for v in (np.abs(u).min(), abs(middle)))
            start, limits = [*start, (least + usual) / 2 - 1], [*limits, (least - 3, usual + 1)]
        best = np.array([0.0, limits[1][1], limits[-1][0]])
        if not plain:
            best = optimize.minimize(lambda v: profile(v)[0], start, bounds=limits, tol=1e-7).x
        _, mean, spread = profile(best)
        if not 1 / spread >= LEAST_DELTA:
            raise ValueError(
                "sample spans too many orders of magnitude for a density; use compress"
            )
        return Johnson(origin, unit, *map(float, (*unpack(best), -mean / spread, 1 / spread)))
