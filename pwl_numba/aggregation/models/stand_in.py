"""An estimated total as one risk of another: read off its lattices, with its errors kept."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from pwl_numba.aggregation.models.calculation import Calculation
from pwl_numba.aggregation.models.fineness import Fineness
from pwl_numba.aggregation.models.inherited import misplaced_beyond, table_errors
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Atoms, Marginal, TailError, Unknown
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.marginals.linear import Tabulated
from pwl_numba.distributions.marginals.steps import Steps
from pwl_numba.distributions.tabulation import Table

_LIGHTEST = 1e8  # a power tail of this index is as good as an exponential one
_GROSS = 30  # times the tolerance; a table whose mean is further off is broken, not just coarse
#: Sampling is costly, and its errors add up more slowly, so they may be so many times larger.
_SAMPLED_LOOSER = 1.5
_FAR = 0.1 ** np.arange(0.5, 60, 0.5)


class _Tabulable(Protocol):
    def _calculation(self, fineness: Fineness) -> Calculation: ...

    def _central_moment(self, order: int) -> float: ...

    def mean(self) -> float: ...


class _Extension(NamedTuple):
    """A generalised Pareto tail past a table: ``mass * (1 + distance / scale)**-power``."""

    start: float
    sign: int
    mass: float
    scale: float
    power: float

    def distance(self, x: Floats) -> Floats:
        return np.maximum(self.sign * (x - self.start), 0)

    def tail(self, x: Floats) -> Floats:
        return self.mass * np.exp(-self.power * np.log1p(self.distance(x) / self.scale))

    def quantile(self, q: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            growth = np.expm1(np.log(self.mass / np.minimum(q, self.mass)) / self.power)
        return self.start + self.sign * self.scale * growth

    def excess(self, x: Floats) -> Floats:
        return self.tail(x) * (self.scale + self.distance(x)) / (self.power - 1)


class StandIn(Marginal):
    """A table of a total, made on first use. Where the table ends, a smooth tail goes on.

    With `shorter`, that tail starts so many times earlier. This shows how much its shape matters.
    """

    is_estimate = True

    def __init__(
        self, total: _Tabulable, name: str, fineness: Fineness, shorter: float = 1
    ) -> None:
        self._total, self.name, self._fineness, self._shorter = total, name, fineness, shorter
        self._calculation = total._calculation(fineness)
        self._portfolio = self._calculation.portfolio
        self.lower, self.upper = self._portfolio.ends

    @property
    def is_sampled(self) -> bool:  # type: ignore[override]
        return self._calculation.samples

    @cached_property
    def _steps(self) -> tuple[Floats, float] | None:
        return self._calculation.steps(self._fineness.request().accuracy)

    @cached_property
    def table(self) -> Table:
        """The table, with its own errors and not those of the total's inputs."""
        request = self._fineness.request()
        looser = _SAMPLED_LOOSER if self.is_sampled else 1
        return self._calculation.table(request._replace(accuracy=looser * request.accuracy))

    @cached_property
    def table_with_all_errors(self) -> Table:
        """The same with those of the inputs too."""
        return self.table.with_errors(
            table_errors(self._portfolio, self.table).error, self.is_sampled
        )

    @cached_property
    def _inner(self) -> Marginal:
        if self._steps:
            return Steps(self.name, self._steps[0], (self.lower, self.upper))
        return Tabulated(self.table.dist, self.name)

    @cached_property
    def is_discrete(self) -> bool:  # type: ignore[override]
        """Whether the total lies on a grid of few points."""
        return self._steps is not None

    def _extension(self, upper: bool) -> _Extension | None:
        """Fit a tail to the table's last mean excess, and to how fast that was growing."""
        if self.is_discrete or math.isfinite(self.upper if upper else self.lower):
            return None
        mass = self.table.unknown[upper].probability * self._shorter
        if not 0 < mass < 1e-2:
            return None
        x, sign = self._inner.quantile(np.array([mass, 10 * mass]), upper), 1 if upper else -1
        index, gap = self.tail_index(upper), abs(x[0] - x[1])
        if self.infinite_tail(upper):
            return (
                _Extension(x[0], sign, mass, gap / (1 - 0.1 ** (1 / index)), index) if gap else None
            )
        far, near = self._inner.excess(x, upper) / [mass, 10 * mass]
        if not far > 0:
            return None
        local = 1 + gap / (far - near) if far > near else math.inf
        local = max(local, min(index / 8, 4))  # a gap between two peaks is no sign of a heavy tail
        index = min(index if local < 1.2 * index and index < 1.2 * local else local, _LIGHTEST)
        return _Extension(x[0], sign, mass, far * max(index - 1, 1e-3), max(index, 1.001))

    @cached_property
    def _extensions(self) -> list[_Extension]:
        return [found for side in (False, True) if (found := self._extension(side))]

    def tail(self, x: Floats, upper: bool) -> Floats:
        values = self._inner.tail(x, upper)
        for each in self._extensions:
            if (past := each.distance(x) > 0).any():
                own = each.tail(x)
                values = np.where(past, own if (each.sign > 0) == upper else 1 - own, values)
        return values

    def quantile(self, q: Floats, upper: bool) -> Floats:
        values = self._inner.quantile(q, upper)
        for each in self._extensions:
            own = q if (each.sign > 0) == upper else 1 - q
            values = np.where(own < each.mass, each.quantile(own), values)
        return values

    def excess(self, x: Floats, upper: bool) -> Floats:
        if self.infinite_tail(upper):
            return np.full(x.shape, np.inf)
        values = self._inner.excess(x, upper)
        for each in self._extensions:
            if (each.sign > 0) == upper:
                values = np.where(each.distance(x) > 0, each.excess(x), values)
        return values

    def density(self, x: Floats) -> Floats:
        return self._inner.density(x)

    @cached_property
    def atoms(self) -> Atoms:
        """The table's atoms, but for one that only closes it."""
        own = self._inner.atoms
        for each in self._extensions:
            own = own.take((each.sign * (own.values - each.start) < 0) | (own.mass > 2 * each.mass))
        return own

    @property
    def steps(self) -> Floats:
        return self._inner.steps if self.is_discrete else np.empty(0)

    @cached_property
    def breaks(self) -> Floats:
        """The atoms and the ends of gaps. The table's other kinks are far below its accuracy."""
        if self.is_discrete:
            return self._inner.breaks
        x, y = self.table.dist.x, self.table.dist.y
        slopes = np.diff(y) / np.maximum(np.diff(x), 1e-12 * self.spread + 1e-300)
        sharp = np.maximum(slopes[1:], slopes[:-1]) > 1.5 * np.minimum(slopes[1:], slopes[:-1])
        return np.unique(np.concatenate((x[[0, -1]], x[1:-1][sharp])))

    def cuts(self, density: float) -> Floats:
        """See `Marginal.cuts`. Where the table has many points, it has features to resolve."""
        own = super().cuts(density)
        return (
            own if self.is_discrete else np.union1d(own, self.table.x[:: max(int(12 / density), 1)])
        )

    @cached_property
    def edges(self) -> Floats:
        """The table's points, and some far along the tails that extend it."""
        far = [each.quantile(each.mass * np.append(1, _FAR)) for each in self._extensions]
        return np.unique(np.concatenate([self._inner.edges, *far]).clip(-1e150, 1e150))

    def tail_index(self, upper: bool) -> float:
        return self._portfolio.tail_index(upper)

    def beyond(self, order: int, upper: bool) -> float:
        return math.inf if self.tail_index(upper) <= order * (1 + 1e-6) else 0.0

    def infinite_tail(self, upper: bool) -> bool:
        return self._portfolio.infinite_tail(upper)

    @cached_property
    def mean(self) -> float:
        """The total's own mean."""
        return self._total.mean()

    def central_moment(self, order: int) -> float:
        """Return the total's own."""
        return self._total._central_moment(order)

    @property
    def bound(self) -> ErrorBound:
        return self._portfolio.bound

    def _own_error(self, q: Floats, upper: bool) -> TailError:
        return self.table.error(q, upper)

    def error(self, q: Floats, upper: bool) -> TailError:
        inputs = self._portfolio.error(q, upper)
        misplaced = misplaced_beyond(self._portfolio, self.quantile(q, upper), upper)
        inputs = inputs._replace(relative=inputs.relative + misplaced / np.maximum(q, 1e-300))
        if self.is_discrete:
            return inputs
        own, add = self._own_error(q, upper), np.hypot if self.is_sampled else np.add
        shift, relative, area = map(add, own, inputs)
        return TailError(np.maximum(shift, self._lost_mean), relative, area)

    @cached_property
    def _lost_mean(self) -> float:
        """By how much the table misses the exact mean, if its accuracy cannot explain that."""
        portfolio = self._portfolio
        if (mean := portfolio.mean) is None or not math.isfinite(mean):
            return 0.0
        gap = abs(self.table.dist.mean() - mean)
        return gap if gap > _GROSS * (abs(mean) + portfolio.spread) * self._fineness.rtol else 0.0

    def unknown(self, upper: bool) -> Any:
        return Unknown(self.median, self._steps[1]) if self._steps else self.table.unknown[upper]
