"""What is to be added up, and what can be said of its total before any method runs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pwl_numba.core.floats import SUM_TIE
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal, TailError, Unknown
from pwl_numba.distributions.marginals.error_bound import ErrorBound

#: In seeking a pattern: the gaps between peaks that are tried, and the parts that each is cut into.
_MOST_GAPS, _MOST_PARTS = 6, 6
#: A value may miss its grid by this share. With too many units in it, any value would pass.
_OFF_GRID, _MOST_UNITS = 1e-13, 1e11
_CLEAR = 512 * SUM_TIE  # a method may measure ties against the far end of a window


class ValueGrid(NamedTuple):
    """The values ``anchor + k * unit``, for whole k."""

    anchor: float
    unit: float

    def steps(self, x: Floats) -> Floats:
        """Return the k of the last such value up to x, forgiving the rounding of x."""
        k = (x - self.anchor) / self.unit
        return np.floor(
            k + 1e-9 + _OFF_GRID * np.abs(k) + 4e-16 * (np.abs(x) + abs(self.anchor)) / self.unit
        )

    def at(self, k: Floats) -> Floats:
        """Return the values; a unit such as 0.1 gives the floats that their decimals do."""
        parts = round(1 / self.unit)
        return self.anchor + (k / parts if parts * self.unit == 1 else k * self.unit)

    def snapped(self, x: Floats, error: Floats) -> tuple[Floats, Floats]:
        """Return the nearest values, and how far an error in x could move them."""
        low, value, high = (
            self.at(np.rint((each - self.anchor) / self.unit)) for each in (x - error, x, x + error)
        )
        return value, np.maximum(high - value, value - low)


def common_unit(gaps: Floats) -> float | None:
    """Return the greatest unit of which all gaps are multiples, if any.

    It is a decimal or binary fraction, or else a simple fraction of the smallest gap.
    """
    for scale in (*10.0 ** np.arange(7), 2.0**20):
        whole = np.rint(gaps * scale)
        if whole.max(initial=0) < 1e15 and np.allclose(gaps * scale, whole, _OFF_GRID, 1e-9):
            unit = float(np.gcd.reduce(whole.astype(np.int64)))
            if whole.max(initial=0) <= _MOST_UNITS * unit:
                return unit / scale or None
    ratios = gaps / gaps[gaps > 0].min()
    for parts in range(1, _MOST_PARTS + 1) if ratios.max() < 1e6 else ():
        if np.allclose(ratios * parts, whole := np.rint(ratios * parts), 1e-12, 0):
            return float(gaps.sum() / whole.sum())
    return None


def peak_spacings(peaks: Iterable[tuple[Floats, Floats]], grid: ValueGrid | None) -> Floats:
    """Return the distances at which sums of these peaks could repeat.

    On a grid thresholds lie halfway between values, where its own unit causes no error.
    """
    pairs = [(np.diff(x), np.minimum(mass[1:], mass[:-1])) for x, mass in peaks]
    gaps, weights = (np.concatenate(each) for each in zip(*pairs, strict=True))
    gaps, weights = gaps[(weights > 1e-9) & (gaps > 0)], weights[(weights > 1e-9) & (gaps > 0)]
    likely = np.array(list(dict.fromkeys(gaps[np.argsort(-weights)[:1000]]))[:_MOST_GAPS])
    found = np.append(likely[:, None] / np.arange(1, _MOST_PARTS + 1), common_unit(gaps) or ())
    return np.unique(found[found > (1.5 * grid.unit if grid else 0)])


class Portfolio(ABC):
    """The inputs of a total: risks with a copula, claims with their count, and so on."""

    ends: tuple[float, float]
    #: Whether any input is itself an estimate.
    is_estimate = False

    @property
    @abstractmethod
    def spread(self) -> float:
        """What an error is measured against where a value is smaller; never 0."""

    @property
    def likely_ends(self) -> tuple[float, float]:
        """Values beyond which the tails are negligible, as far as is known."""
        return self.ends

    @property
    def negligible(self) -> float:
        """A mean below this is as good as zero, so its relative error does not matter."""
        return 0.0

    @property
    def grid(self) -> ValueGrid | None:
        """The grid on which all values of the total lie, if there is one."""
        return None

    def clearance(self, x: Floats) -> Floats:
        """Return how far below x a threshold must lie to leave out an atom at x."""
        if self.grid:
            return 1e-6 * self.grid.unit + _CLEAR * np.abs(x - self.grid.anchor).clip(0, 1e300)
        sizes = [abs(end) for end in self.ends if math.isfinite(end)]
        return _CLEAR * np.clip(np.abs(x), max(min(sizes, default=0), self.spread), 1e300)

    @property
    def least_atom(self) -> float:
        """The probability of the least value, or NaN if a method must find it."""
        return math.nan

    @property
    def mean(self) -> float | None:
        """The exact mean, if it follows from the inputs."""
        return None

    def cumulant(self, order: int) -> tuple[float, float] | None:
        """Return a cumulant of order 2 to 4 with its error, if it follows from the inputs."""
        return None

    def tail_index(self, upper: bool) -> float:
        """Return the power by which a tail falls in the end; infinite if faster than any."""
        return math.inf

    def infinite_tail(self, upper: bool) -> bool:
        """Tell whether one tail has an infinite mean."""
        return False

    @property
    def bound(self) -> ErrorBound:
        """How far the total of the original samples may be."""
        return ErrorBound()

    def error(self, q: Floats, upper: bool) -> TailError:
        """Return how far inputs that are estimates may have moved tails of probability `q`."""
        return TailError.none(q)

    def unknown(self, upper: bool) -> list[Unknown]:
        """Return the values of the total from which the unknown end of an input's tail matters."""
        return []


class Single(Portfolio):
    """One risk that is known as a marginal."""

    def __init__(self, risk: Marginal) -> None:
        self.risk, self.ends = risk, (risk.lower, risk.upper)
        self.is_estimate = risk.is_estimate

    @property
    def spread(self) -> float:
        return self.risk.spread or abs(self.risk.mean - self.risk.median) or 1.0

    @property
    def least_atom(self) -> float:
        return float(self.risk.atoms.mass[self.risk.atoms.values == self.ends[0]].sum())

    @property
    def mean(self) -> float:
        return self.risk.mean

    def cumulant(self, order: int) -> tuple[float, float] | None:
        return (self.risk.variance, 0.0) if order == 2 else None

    def tail_index(self, upper: bool) -> float:
        return self.risk.tail_index(upper)

    def infinite_tail(self, upper: bool) -> bool:
        return self.risk.infinite_tail(upper)

    @property
    def bound(self) -> ErrorBound:
        return self.risk.bound

    def error(self, q: Floats, upper: bool) -> TailError:
        return self.risk.error(q, upper)

    def unknown(self, upper: bool) -> list[Unknown]:
        return [self.risk.unknown(upper)]


def cumulant_of(risk: Marginal, order: int) -> float:
    """Return a risk's cumulant of order 2, 3 or 4."""
    if order == 2:
        return risk.variance
    moment = risk.central_moment(order)
    return moment - 3 * risk.variance**2 if order == 4 and moment < math.inf else moment


def merged(values: Floats, size: float) -> tuple[Floats, np.ndarray]:
    """Return the values that differ by more than the rounding of sums, and the one that each is."""
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    new = np.append(True, np.diff(ordered) > SUM_TIE * np.maximum(np.abs(ordered[1:]), size))
    targets = np.empty(values.size, np.int64)
    targets[order] = np.cumsum(new) - 1
    return ordered[new], targets
