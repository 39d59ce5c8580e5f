"""SciPy's discrete distributions as steps.

Between integers their cdfs interpolate or return NaN, and far out some add up every term or never
return. So they are tabulated from the probability mass function where that is possible.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pwl_numba.core.jit import Floats
from pwl_numba.distributions.evaluate import STEP_SHARE
from pwl_numba.risks.base import BODY_LEVELS, Atoms, Marginal
from pwl_numba.risks.general import General, method_of

_NEGLIGIBLE = 1e-40  # the table ends where masses are smaller
_LONGEST = 1 << 20  # values on each side of the start
_POWER_FROM = 1 << 17  # by here a power tail is within 1e-4 of its limiting form
_SLACK = 1e-13  # a level that passes a step by less, as sums of masses may, still finds it


def _kinds(item: Any) -> set[str]:
    return {kind.__name__ for kind in type(item).__mro__ if kind.__module__.startswith("scipy.")}


def is_scipy_discrete(source: Any) -> bool:
    """Recognise both generations, without importing `scipy.stats`."""
    return bool(_kinds(getattr(source, "dist", source)) & {"rv_discrete", "DiscreteDistribution"})


class Steps(Marginal):
    """A table of values and masses. With a finite `index` a power tail of integers follows it."""

    def __init__(
        self, source: Any, name: str, table: Floats, ends: Any, index: float = math.inf
    ) -> None:
        super().__init__(source, name)
        self.lower, self.upper = map(float, ends)
        values, mass = table[:, table[1] > 0]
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
        self._describe(self.quantile(BODY_LEVELS, False))

    def _power_tail(self, x: Floats) -> Floats:
        steps = np.maximum(np.floor(x - self._values[-1]), 0)
        return self._rest * (1 + steps / self._reach) ** -self._index

    def tail(self, x: Floats, upper: bool) -> Floats:
        """See `Marginal.tail`."""
        inside = self._tails[upper][np.searchsorted(self._values, x, "right")]
        far = self._power_tail(x) if self._rest else 0.0
        return np.where(x >= self._values[-1], far if upper else 1 - far, inside)

    def quantile(self, q: Floats, upper: bool) -> Floats:
        """See `Marginal.quantile`."""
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
        """See `Marginal.excess`."""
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

    @property
    def mean(self) -> float:
        """The mean."""
        return self._origin + float(self._mass @ (self._values - self._origin)) + self._beyond(1)

    @property
    def variance(self) -> float:
        """The variance."""
        if math.isinf(far := self._beyond(2)):
            return far
        shift = self.mean - self._origin
        far += shift * (shift * self._rest - 2 * self._beyond(1))
        return float(self._mass @ (self._values - self.mean) ** 2) + far

    @property
    def steps(self) -> Floats:
        """The table's values."""
        return self._values

    @property
    def atoms(self) -> Atoms:
        """The table."""
        return Atoms(self._values, self._tails[0][:-1], self._tails[1][1:], self._mass)


class _Floored:
    """A law on too many integers to tabulate, asked only at integers."""

    def __init__(self, law: Any, loc: float) -> None:
        def at_value(*names: str) -> Callable[[Floats], Floats]:
            method: Any = method_of(law, *names)
            return lambda x: method(np.floor(x - loc))

        def at_level(*names: str) -> Callable[[Floats], Floats]:
            method: Any = method_of(law, *names)
            return lambda q: method(q) + loc

        self.cdf, self.sf = at_value("cdf"), at_value("sf", "ccdf")
        self.ppf, self.isf = at_level("ppf", "icdf"), at_level("isf", "iccdf")
        self.support = lambda: np.add(law.support(), loc)
        self.mean = lambda: law.mean() + loc


class _Wide(General):
    """A marginal on too many integers to tabulate."""

    @property
    def steps(self) -> Floats:
        """Two neighbouring values."""
        return self.median + np.arange(2.0)


def _without_loc(source: Any) -> tuple[Any, float]:
    """Take the shift out of a frozen law, since (k + loc) - loc need not be the integer k."""
    if not hasattr(source, "dist"):
        return source, 0.0
    family, options = source.dist, dict(source.kwds)
    shapes, shift = source.args[: family.numargs], source.args[family.numargs :]
    loc = float(shift[0] if shift else options.pop("loc", 0))
    return (family if hasattr(family, "xk") else family(*shapes, **options)), loc


def _power_index(pmf: Any, first: float, last: float) -> float:
    """Return the power by which the upper tail falls, if it is one from `last` on; else inf."""
    if last - first < _POWER_FROM:
        return math.inf
    logs = np.log(pmf(first - 1 + (last - first + 1) * np.array([1.0, 16, 256])))
    near, far = -np.diff(logs) / math.log(16) - 1
    return far + (far - near) / 15 if far > 0 and abs(far - near) < 1e-3 else math.inf


def _tabulated(law: Any, low: float, high: float) -> tuple[Floats, float] | None:
    """Return values and masses, and the index of any power tail; None if they are too many."""
    start, reach = low, 64
    if not law.pmf(low) > 1e-6:  # the mass may lie far from the bound
        start = float(method_of(law, "ppf", "icdf")(0.5))  # type: ignore[misc, arg-type]
    while reach <= _LONGEST and math.isfinite(start):
        values = np.arange(max(low, start - reach), min(high, start + reach) + 1)
        mass = np.nan_to_num(law.pmf(values))
        index = _power_index(law.pmf, low, values[-1]) if high == math.inf else math.inf
        closed = [values[0] == low or mass[:8].max() < _NEGLIGIBLE]
        closed += [values[-1] == high or mass[-8:].max() < _NEGLIGIBLE or index < math.inf]
        if all(closed) and (index < math.inf or abs(mass.sum() - 1) < 1e-6):
            return np.array([values, mass]), index
        reach *= 4
    return None


def scipy_discrete(source: Any, name: str) -> Marginal:
    """Return the marginal for a discrete distribution of SciPy."""
    try:
        law, loc = _without_loc(source)
        low, high = map(float, law.support())
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be one distribution with its parameters set, such as "
            f"scipy.stats.poisson(2): {error}"
        ) from error
    if not low <= high:
        raise ValueError(f"{name} has no finite quantiles; check its parameters")
    if hasattr(law, "xk"):  # made by rv_discrete(values=...)
        return Steps(source, name, np.array([law.xk + loc, law.pk], float), (low + loc, high + loc))
    with np.errstate(all="ignore"):
        found = _tabulated(law, low, high)
    if found is None:
        return _Wide(source, name, _Floored(law, loc))
    found[0][0] += loc
    return Steps(source, name, found[0], (low + loc, high + loc), found[1])
