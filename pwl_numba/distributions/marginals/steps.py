"""A discrete marginal, as a table."""

import math
from typing import Any

import numpy as np

from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.evaluate import STEP_SHARE
from pwl_numba.distributions.marginals.base import Atoms, Marginal

_SLACK = 1e-13  # a level that passes a step by less, as sums of masses may, still finds it


class Steps(Marginal):
    """A table of values and masses. With a finite `index` a power tail of integers follows it."""

    def __init__(self, name: str, table: Floats, ends: Any, index: float = math.inf) -> None:
        self.name, (self.lower, self.upper) = name, map(float, ends)
        values, mass = table[:, table[1] > 0]
        values = values.clip(self.lower, self.upper)  # the ends may have been rounded otherwise
        self._index, self._edge, self.is_discrete = index, values[-1] + 0.5, index == math.inf
        self._origin = values[0] - 1 if self.is_discrete else self.lower - 1
        self._reach = self._edge - self._origin
        # The masses past the table sum to the integral of their power, from half a step out.
        rest = mass[-1] * self._reach / index * (1 - 0.5 / self._reach) ** (index + 1)
        total = math.fsum(mass) + rest
        self._values, self._mass, self._rest = values, mass / total, rest / total
        #: The lower and the upper tail below the first value, and at each value.
        self._tails = (
            np.minimum(np.append(0.0, np.cumsum(self._mass)), 1),
            np.minimum(np.append(np.cumsum(self._mass[::-1])[::-1], 0.0) + self._rest, 1),
        )

    def _power_tail(self, x: Floats) -> Floats:
        steps = np.maximum(np.floor(x - self._values[-1]), 0)
        return self._rest * (1 + steps / self._reach) ** -self._index

    def tail(self, x: Floats, upper: bool) -> Floats:
        inside = self._tails[upper][np.searchsorted(self._values, x, "right")]
        far = self._power_tail(x) if self._rest else 0.0
        return np.where(x >= self._values[-1], far if upper else 1 - far, inside)

    def quantile(self, q: Floats, upper: bool) -> Floats:
        rest, slack = (q if upper else 1 - q), np.minimum(_SLACK, STEP_SHARE * np.minimum(q, 1 - q))
        place = np.where(
            rest < 0.5,
            np.searchsorted(-self._tails[1][1:], -(rest + slack)),
            np.searchsorted(self._tails[0][1:], (1 - q if upper else q) - slack),
        )
        values = self._values[np.minimum(place, self._values.size - 1)]
        if not self._rest:
            return values
        with np.errstate(divide="ignore", over="ignore"):
            growth = np.maximum(self._rest / rest, 1) ** (1 / self._index)
        return values + np.ceil(self._reach * (growth - 1))

    def _beyond(self, order: int) -> float:
        """Return the power tail's share of the mean of (X - origin)**order."""
        if self._index <= order * (1 + 1e-4):
            return math.inf
        return self._rest * self._reach**order / (1 - order / self._index)

    def excess(self, x: Floats, upper: bool) -> Floats:
        values, k = self._values, np.searchsorted(self._values, x, "right")
        areas = np.diff(values) * self._tails[upper][1:-1]
        if not upper:
            earlier, left = np.append(0.0, np.cumsum(areas)), np.maximum(k - 1, 0)
            return earlier[left] + (x - values[left]) * self._tails[0][k]
        later, right = np.append(np.cumsum(areas[::-1])[::-1], 0.0), np.minimum(k, values.size - 1)
        inside = later[right] + np.maximum(values[right] - x, 0) * self._tails[1][k]
        if not self._rest or math.isinf(self._beyond(1)):
            return inside + self._beyond(1)
        far = np.maximum(x - self._origin, self._reach - 0.5)
        return inside + self._rest * far * (self._reach / far) ** self._index / (self._index - 1)

    def density(self, x: Floats) -> Floats:
        """Return zeros."""
        return np.zeros(x.shape)

    def tail_index(self, upper: bool) -> float:
        return self._index if upper else math.inf

    def beyond(self, order: int, upper: bool) -> float:
        return self._beyond(order) - self._rest * (self._reach - 0.5) ** order if upper else 0.0

    def moment(self, order: int, centre: float) -> float:
        if math.isinf(self._beyond(order)):
            return math.inf
        far = (
            math.comb(order, k) * self._beyond(k) * (self._origin - centre) ** (order - k)
            for k in range(order + 1)
        )
        return float(self._mass @ (self._values - centre) ** order) + math.fsum(far)

    @cached_property
    def mean(self) -> float:
        """The mean."""
        return self._origin + self.moment(1, self._origin)

    @cached_property
    def edges(self) -> Floats:
        """The table's values."""
        return self._values

    @property
    def steps(self) -> Floats:
        """The table's values."""
        return self._values

    @property
    def atoms(self) -> Atoms:
        """The table."""
        return Atoms(self._values, self._tails[0][:-1], self._tails[1][1:], self._mass)
