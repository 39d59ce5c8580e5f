"""Joint distributions, as the AEP algorithm sees them: measures of cubes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from pwl_numba.aggregation.methods.aep.corners import archimedean_sums, weigh_corners
from pwl_numba.aggregation.methods.aep.interpolation import interpolated
from pwl_numba.aggregation.methods.aep.simplexes import Rule
from pwl_numba.copulas import Copula
from pwl_numba.copulas.base import CLAYTON
from pwl_numba.core.cached import cached_property
from pwl_numba.core.elementary import LANES, power_table
from pwl_numba.core.jit import Flags, Floats, Ints
from pwl_numba.core.threads import parallel_map
from pwl_numba.distributions.marginals.base import Marginal

MOST_AEP_RISKS = 8
_BATCH = 1 << 15  # points in one call of a Python joint cdf
_LANE_CORNERS = 16_000  # a task gives each lane about so many corners, to repay its overhead


class Model(ABC):
    """Risks with lower bounds and a joint distribution."""

    lower: Floats
    upper: Floats
    #: Whether `_joint` is the joint survival function, which gives cubes the same measure.
    reflected = False
    #: Whether the order of the risks is known not to matter.
    exchangeable = False

    @property
    def dim(self) -> int:
        """The number of risks."""
        return self.lower.size

    @property
    def ends(self) -> tuple[float, float]:
        """Bounds on the sum."""
        return math.fsum(self.lower), math.fsum(self.upper)

    @abstractmethod
    def _table(self, risk: int, x: Floats, inside: np.ndarray) -> Floats:
        """Prepare one risk's coordinates for `_joint`; only those `inside` have mass below."""

    @abstractmethod
    def _joint(self, points: Floats) -> Floats:
        """Evaluate the joint distribution at prepared points, with a row for each risk."""

    def _sums(self, tables: Floats, columns: Ints, rule: Rule) -> Floats:
        sums = np.zeros((2, rule.weights.shape[1], columns.shape[1]))
        step = max(1, _BATCH // columns.shape[1])
        for start in range(0, len(rule.corners), step):
            corners = rule.corners[start : start + step].T
            points = tables[columns[:, None, :], corners[:, :, None]]
            values = self._joint(points.reshape(self.dim, -1)).reshape(points.shape[1:])
            weigh_corners(np.array(values, order="C"), rule.weights[start : start + step], sums)
        return sums[0] + sums[1]

    def holds_break(self, simplexes: Floats, unit: float) -> Flags:
        """Tell for each simplex whether a marginal's density is known to jump across it."""
        found = np.zeros(simplexes.shape[1], bool)
        for i, breaks in enumerate(self._breaks):
            ends = (
                self.lower[i] + unit * simplexes[i],
                self.lower[i] + unit * (simplexes[i] + simplexes[-2]),
            )
            found |= np.searchsorted(breaks, np.minimum(*ends), "right") < np.searchsorted(
                breaks, np.maximum(*ends)
            )
        return found

    @property
    def _breaks(self) -> list[Floats]:
        return []

    def bottom_atom(self) -> float:
        """Return the probability that every risk is at its lower bound."""
        inside = np.array([False, True])
        tables = np.array([self._table(i, self.lower[[i, i]], inside) for i in range(self.dim)])
        if (tables[:, 0] == tables[:, 1]).any():  # a risk has no atom there
            return 0.0
        bits = np.indices((2,) * self.dim, np.int32).reshape(self.dim, -1).T.copy()
        signs = (-1.0) ** (bits.sum(axis=1, keepdims=True) + self.dim * (not self.reflected))
        columns = np.arange(self.dim).reshape(-1, 1)
        return max(float(self._sums(tables, columns, Rule(1.0, tables[0], bits, signs))[0, 0]), 0.0)

    def measure(self, simplexes: Floats, rule: Rule, span: float, lattice: float) -> Floats:
        """Apply a rule to each simplex; `lattice` units make `span` above the lower bounds.

        Each marginal is evaluated once for each distinct edge. Cubes are open below, so the lower
        bound itself counts as outside; that keeps an atom there inside the first cube.
        """
        edge, tables, columns, count = simplexes[-2], [], [], 0
        for i in range(self.dim):
            edges, column = np.unique(simplexes[i] + 1j * edge, return_inverse=True)
            starts, steps = edges.real[:, None], edges.imag[:, None] / rule.edge

            def table(points: Floats, rows: Any, i: int = i, at: Any = (starts, steps)) -> Floats:
                places = at[0][rows] + at[1][rows] * points
                inside = places > 1e-9 * np.abs(at[1][rows])  # off the lattice, 0 is rounded
                return self._table(i, self.lower[i] + places / lattice * span, inside)

            tables.append(interpolated(table, rule.points))
            columns.append(column + count)
            count += edges.size
        sums = self._sums(np.concatenate(tables), np.array(columns, np.int64), rule)
        return sums * np.sign(-edge if self.reflected else edge) if self.dim % 2 else sums


class CopulaModel(Model):
    """Marginals joined by a copula."""

    def __init__(self, marginals: list[Marginal], copula: Copula) -> None:
        self.marginals, self.copula = marginals, copula
        self.lower = np.array([marginal.lower for marginal in marginals])
        self.upper = np.array([marginal.upper for marginal in marginals])
        self._base, self.reflected = copula._reflected()
        self._compiled = self._base._compiled()
        self.exchangeable = self._compiled is not None and len(set(map(id, marginals))) == 1

    @cached_property
    def _breaks(self) -> list[Floats]:
        # With fewer than four risks, no simplex reaches below the lower bounds.
        breaks = [marginal.breaks for marginal in self.marginals]
        return breaks if self.dim > 3 or any(each.size > 1 for each in breaks) else []

    def _table(self, risk: int, x: Floats, inside: np.ndarray) -> Floats:
        u = np.where(inside, self.marginals[risk].tail(x, self.reflected), float(self.reflected))
        with np.errstate(divide="ignore", over="ignore"):
            return self._compiled.generator(u) if self._compiled else u

    def _joint(self, points: Floats) -> Floats:
        return self._base.cdf(points.T)

    def _sums(self, tables: Floats, columns: Ints, rule: Rule) -> Floats:
        if self._compiled is None:
            return super()._sums(tables, columns, rule)
        (family, theta, _), octaves = self._compiled, 0
        if family == CLAYTON:  # rounded up to a power of two, so that few tables are built
            largest = min(1 + self.dim * float(tables.max(where=tables < np.inf, initial=0)), 1e307)
            octaves = min(1 << math.frexp(largest)[1].bit_length(), 1023)
        rest = rule.corners, rule.weights, family, theta, power_table(-1 / theta, octaves)
        step = LANES * max(1, _LANE_CORNERS // len(rule.corners))
        # The kernel skips a corner that is below a lower bound in a whole block of simplexes. So
        # those that lie mostly below one are put together.
        inside = np.isfinite(tables[:, :: 1 + tables.shape[1] // 16]).mean(axis=1)
        order = np.argsort(-inside[columns].prod(axis=0), kind="stable")
        parts = [columns[:, order[k : k + step]].copy() for k in range(0, order.size, step)]
        sums = np.hstack(parallel_map(lambda part: archimedean_sums(tables, part, *rest), parts))
        return sums[:, np.argsort(order)]


class JointCdfModel(Model):
    """A joint cdf given as a function."""

    def __init__(self, joint_cdf: Callable[[Floats], Any], lower: Floats) -> None:
        self.function, self.lower, self.upper = joint_cdf, lower, np.full(lower.size, np.inf)

    def _table(self, risk: int, x: Floats, inside: np.ndarray) -> Floats:
        return np.where(inside, x, -np.inf)

    def _joint(self, points: Floats) -> Floats:
        inside = points.min(axis=0) > -np.inf
        values, rows = np.zeros(inside.size), points.T[inside]
        if len(rows):
            result = np.asarray(self.function(rows), float)
            if result.size != len(rows):
                raise ValueError(
                    "joint_cdf must return one value for each row of its argument, but gave shape "
                    f"{result.shape} for shape {rows.shape}; index the risks as x[:, 0], x[:, 1], "
                    "..."
                )
            if not (good := (result >= -1e-9) & (result <= 1 + 1e-9)).all():
                k = np.argmin(good)
                raise ValueError(
                    f"joint_cdf returned {result.flat[k]} at {rows[k]}, not a probability"
                )
            values[inside] = result.ravel()
        return values


def model_of(portfolio: Any) -> Model:
    """Return the joint distribution of a book, or the one that a user gave."""
    return getattr(portfolio, "model", None) or CopulaModel(portfolio.risks, portfolio.copula)


def aep_obstacle(model: Model) -> str | None:
    """Say why AEP cannot run on a model, if it cannot."""
    if model.dim > MOST_AEP_RISKS:
        return (
            f"AEP converges for at most {MOST_AEP_RISKS} risks, not {model.dim}; use method='auto'"
        )
    if np.isinf(model.lower).any():
        k = int(np.argmin(model.lower))
        return f"AEP needs risks bounded below, and marginals[{k}] is not; use method='auto'"
    return None


def require_aep(model: Model) -> None:
    """Refuse a model that AEP cannot run on."""
    if obstacle := aep_obstacle(model):
        raise ValueError(obstacle)
