"""A piecewise linear marginal, of which everything is known exactly."""

import numpy as np

from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Atoms, Marginal
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.segments import Piecewise


class Tabulated(Marginal):
    """A `PiecewiseLinear` as a marginal."""

    def __init__(self, table: Piecewise, name: str) -> None:
        self.table, self.name = table, name
        self.lower, self.upper = table.support()
        self.is_discrete = not table.delta.any()

    def tail(self, x: Floats, upper: bool) -> Floats:
        return np.asarray(self.table.sf(x) if upper else self.table.cdf(x))

    def quantile(self, q: Floats, upper: bool) -> Floats:
        return np.asarray(self.table.isf(q) if upper else self.table.ppf(q))

    def excess(self, x: Floats, upper: bool) -> Floats:
        if upper:
            return np.asarray(self.table.stop_loss(x))
        level = self.table.cdf(x)
        return level * np.maximum(x - self.table.tvar(level, "lower"), 0)

    def density(self, x: Floats) -> Floats:
        return np.asarray(self.table.pdf(x))

    @cached_property
    def mean(self) -> float:
        """The mean."""
        return self.table.mean()

    def moment(self, order: int, centre: float) -> float:
        segments = self.table._segments
        return segments.moment(order, (segments.left - centre) + segments.delta, segments.delta)

    @cached_property
    def atoms(self) -> Atoms:
        """Every atom."""
        x, y = self.table.x, self.table.y
        values = np.unique(x[1:][(x[1:] == x[:-1]) & (y[1:] > y[:-1])])
        below, through = self.table._steps(values)
        return Atoms(values, below, 1 - through, through - below)

    @cached_property
    def breaks(self) -> Floats:
        """The interpolation points."""
        return np.unique(self.table.x)

    @property
    def bound(self) -> ErrorBound:
        return self.table._error_bound._replace(blamed=self.name)
