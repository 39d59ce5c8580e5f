"""A piecewise linear marginal, of which everything is known exactly."""

import numpy as np

from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.risks.base import BODY_LEVELS, Atoms, Marginal


class Linear(Marginal):
    """A `PiecewiseLinear` as a marginal."""

    def __init__(self, source: PiecewiseLinear, name: str) -> None:
        super().__init__(source, name)
        self._table = source
        self.lower, self.upper = source.support()
        self.is_discrete = not source.delta.any()
        self._describe(source.ppf(BODY_LEVELS))

    def tail(self, x: Floats, upper: bool) -> Floats:
        """See `Marginal.tail`."""
        return np.asarray(self._table.sf(x) if upper else self._table.cdf(x))

    def quantile(self, q: Floats, upper: bool) -> Floats:
        """See `Marginal.quantile`."""
        return np.asarray(self._table.isf(q) if upper else self._table.ppf(q))

    def excess(self, x: Floats, upper: bool) -> Floats:
        """See `Marginal.excess`."""
        if upper:
            return np.asarray(self._table.stop_loss(x))
        level = self._table.cdf(x)
        return level * np.maximum(x - self._table.tvar(level, "lower"), 0)

    @property
    def mean(self) -> float:
        """The mean."""
        return self.source.mean()

    @property
    def variance(self) -> float:
        """The variance."""
        return self.source.var()

    @cached_property
    def atoms(self) -> Atoms:
        """Every atom."""
        x, y = self._table.x, self._table.y
        values = np.unique(x[1:][(x[1:] == x[:-1]) & (y[1:] > y[:-1])])
        below, through = self._table._steps(values)
        return Atoms(values, below, 1 - through, through - below)

    @cached_property
    def breaks(self) -> Floats:
        """The interpolation points."""
        return np.unique(self._table.x)
