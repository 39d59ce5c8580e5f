"""A mixture of many scaled beta variables, as one marginal."""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from pwl_numba.core import quadrature
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats, Ints, helper, kernel
from pwl_numba.distributions.marginals.base import NO_ATOMS, Atoms, Marginal
from pwl_numba.risks import beta_cells

#: Cells reach down to this share of the least mean, but not below the second share of the top.
_FLOOR, _LOWEST = 1e-9, 1e-60
_FEW_CELLS = 1500  # with more, only some of their edges are named as features
_EDGE_SPACING = 0.05  # of those, in the log odds of the cdf


@helper
def _series_at(series: Floats, z: float) -> float:
    """Evaluate a Chebyshev series, by Clenshaw's recurrence."""
    last = before = 0.0
    for k in range(series.size - 1, 0, -1):
        last, before = series[k] + 2 * z * last - before, last
    return series[0] + z * last - before


@kernel
def _evaluated(series: Floats, rows: Ints, z: Floats) -> Floats:
    out = np.empty(z.size)
    for i in range(z.size):
        out[i] = _series_at(series[rows[i]], z[i])
    return out


@kernel
def _inverted(series: Floats, rows: Ints, targets: Floats) -> Floats:
    """Return where rising series reach their targets, by bisection."""
    out = np.empty(targets.size)
    for i in range(targets.size):
        z, step = 0.0, 0.5
        while step > 1e-15:
            z += step if _series_at(series[rows[i]], z) < targets[i] else -step
            step /= 2
        out[i] = z
    return out


def beta_shapes(mean: Floats, sd: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    """Return the shapes of the beta variables with these means, deviations and upper ends."""
    total = (mean / sd) * ((exposure - mean) / sd) - 1
    return total * (mean / exposure), total * ((exposure - mean) / exposure)


def _events(weight: Floats, mean: Floats, sd: Floats, exposure: Floats) -> Floats:
    """Return the table that `beta_cells` takes."""
    from scipy import stats  # slow to import

    (a, b), share = beta_shapes(mean, sd, exposure), mean / exposure
    events = np.empty((mean.size, beta_cells.HEIGHT + 1))
    events[:, beta_cells.A], events[:, beta_cells.B] = a, b
    events[:, beta_cells.END] = end = np.log(exposure / exposure.max())
    events[:, beta_cells.MEAN] = end + np.log(share)
    events[:, beta_cells.MODE] = end - np.log1p(np.maximum(b - 1, 0) / a)
    events[:, beta_cells.ODDS] = mean / (exposure - mean)
    events[:, beta_cells.HEIGHT] = np.log(weight) + np.log(share * stats.beta.pdf(share, a, b))
    return events


class Betas(Marginal):
    """Each of many beta variables with a weight. Its cdf is a polynomial in log x on each cell."""

    def __init__(self, name: str, rate: Floats, mean: Floats, sd: Floats, exposure: Floats) -> None:
        weight = rate / rate.sum()
        self.name, self.lower, self.upper = name, 0.0, float(exposure.max())
        self.mean = float(weight @ mean)
        self.variance = float(weight @ (sd**2 + (mean - self.mean) ** 2))
        events = _events(weight, mean, sd, exposure)
        depth = -math.log(max(_FLOOR * mean.min() / self.upper, _LOWEST))
        starts, values = beta_cells.resolved(events, math.ceil(depth / beta_cells.WIDEST))
        self._t = np.append(starts[::-1], 0.0)
        self._x, self._halves = self.upper * np.exp(self._t), np.diff(self._t) / 2
        to_integral = chebyshev.chebint(beta_cells.TO_SERIES, lbnd=-1).T
        #: The probability from each cell's start, as a series in the place from -1 to 1.
        self._series = values[::-1] @ to_integral * self._halves[:, None]
        self._masses = np.maximum(self._series.sum(axis=1), 0)
        # Below the cells each cdf is a power of x. One power stands for them all.
        a, b = events[:, beta_cells.A], events[:, beta_cells.B]
        lowest = weight * special.betainc(a, b, np.minimum(self._x[0] / exposure, 1))
        self._power = float(lowest @ a / lowest.sum()) if lowest.any() else 1.0
        total = lowest.sum() + self._masses.sum()
        self._series, self._masses = self._series / total, self._masses / total
        self._cdf = np.cumsum(np.append(lowest.sum() / total, self._masses))
        self._sf = np.append(np.cumsum(self._masses[::-1])[::-1], 0.0)

    def _located(self, x: Floats) -> tuple[Ints, Floats]:
        """Return the cell of each value, and its place there from -1 to 1."""
        t = np.log(np.clip(x.ravel(), self._x[0], self.upper) / self.upper)
        cell = np.clip(np.searchsorted(self._t, t) - 1, 0, self._masses.size - 1)
        return cell, np.clip((t - self._t[cell]) / self._halves[cell] - 1, -1, 1)

    def _lowest_cdf(self, x: Floats) -> Floats:
        return self._cdf[0] * np.clip(x / self._x[0], 0, 1) ** self._power

    def tail(self, x: Floats, upper: bool) -> Floats:
        cell, z = self._located(x)
        part = np.clip(_evaluated(self._series, cell, z), 0, self._masses[cell])
        inside = (
            self._sf[cell + 1] + (self._masses[cell] - part) if upper else self._cdf[cell] + part
        )
        values = np.where(x >= self.upper, float(not upper), np.minimum(inside, 1).reshape(x.shape))
        if (low := x < self._x[0]).any():
            values[low] = 1 - self._lowest_cdf(x[low]) if upper else self._lowest_cdf(x[low])
        return values

    def quantile(self, q: Floats, upper: bool) -> Floats:
        cdf, sf = (1 - q.ravel(), q.ravel()) if upper else (q.ravel(), 1 - q.ravel())
        edge = np.where(cdf < sf, np.searchsorted(self._cdf, cdf), np.searchsorted(-self._sf, -sf))
        cell = np.clip(edge - 1, 0, self._masses.size - 1)
        part = np.where(cdf < sf, cdf - self._cdf[cell], self._sf[cell] - sf)
        t = self._t[cell] + (1 + _inverted(self._series, cell, part)) * self._halves[cell]
        x = np.where(sf > 0, self.upper * np.exp(t), self.upper)
        low = cdf <= self._cdf[0]
        x[low] = self._x[0] * (cdf[low] / (self._cdf[0] or 1)) ** (1 / self._power)
        return x.reshape(q.shape)

    @cached_property
    def _areas(self) -> tuple[Floats, Floats]:
        """The area of the lower tail and of the upper, at each edge of a cell."""
        below, above = (self._area(self._x[:-1], self._x[1:], side) for side in (False, True))
        lowest = self._x[0] * self._cdf[0] / (1 + self._power)
        return np.cumsum(np.append(lowest, below)), np.append(np.cumsum(above[::-1])[::-1], 0.0)

    def _area(self, low: Floats, high: Floats, upper: bool) -> Floats:
        def integrand(t: Floats) -> Floats:
            return self.tail(np.exp(t), upper) * np.exp(t)

        return quadrature.gauss(integrand, np.log(low), np.log(high))

    def excess(self, x: Floats, upper: bool) -> Floats:
        inside = np.clip(x, self._x[0], self.upper)
        cell = self._located(x)[0].reshape(x.shape)
        lowest = np.clip(x, 0, self._x[0]) * self._lowest_cdf(x) / (1 + self._power)
        if upper:
            area = self._areas[1][cell + 1] + self._area(inside, self._x[cell + 1], True)
            return np.where(x < self._x[0], self.mean - x + lowest, area)
        area = self._areas[0][cell] + self._area(self._x[cell], inside, False)
        return np.where(x < self._x[0], lowest, area + (x - inside))

    def density(self, x: Floats) -> Floats:
        slopes = np.ascontiguousarray(chebyshev.chebder(self._series, axis=1), float)
        cell, z = self._located(x)
        in_t = np.maximum(_evaluated(slopes, cell, z) / self._halves[cell], 0).reshape(x.shape)
        in_t = np.where(x < self._x[0], self._power * self._lowest_cdf(x), in_t)
        return np.divide(in_t, x, out=np.zeros(x.shape), where=(x > 0) & (x < self.upper))

    @property
    def atoms(self) -> Atoms:
        return NO_ATOMS

    @cached_property
    def _features(self) -> Floats:
        """The edges of the cells. Of many cells, those of the ones that move the cdf most."""
        if self._x.size <= _FEW_CELLS:
            return self._x
        odds = np.log((self._cdf + 1e-17) / (self._sf + 1e-17))
        moving = np.flatnonzero(np.diff(np.floor(odds / _EDGE_SPACING)))
        return self._x[np.union1d(moving, moving + 1)]

    def cuts(self, density: float) -> Floats:
        return np.union1d(super().cuts(density), self._features)

    @cached_property
    def edges(self) -> Floats:
        return np.union1d(np.union1d(self.outline, self.breaks), self._features)
