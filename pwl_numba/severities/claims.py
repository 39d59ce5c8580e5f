"""Claims with their thresholds and limits, checked and made ready for a likelihood."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.core import checks
from pwl_numba.core.cached import cached_property
from pwl_numba.core.floats import TIE
from pwl_numba.core.jit import Flags, Floats, frozen

MOST_CLAIMS = 10**7
_BLOCK = 8192  # values, which stay in the cache
_GROUPS = 400  # of values, in a summary of many claims


def _for_each_claim(data: Any, name: str, size: int) -> Floats:
    """Return one number, or one for each claim."""
    values = checks.as_floats(data, name)
    if values.ndim and values.shape != (size,):
        raise ValueError(
            f"{name} must be a number, or have one for each of the {size:,} claims; its shape is "
            f"{values.shape}"
        )
    if np.isnan(values).any() or (values < 0).any():
        each = np.broadcast_to(values, size)
        remedy = f"pass {'inf' if name == 'limit' else 0} for none"
        checks.require_rows(each >= 0, f"{name} is negative or missing", remedy, **{name: each})
    return frozen(values.copy())


class ClaimRecords(NamedTuple):
    """Claims. `threshold` and `limit` each hold one number, or one for each claim."""

    values: Floats
    threshold: Floats
    limit: Floats

    @classmethod
    def checked(cls, claims: Any, threshold: Any, limit: Any) -> "ClaimRecords":
        """Return copies of a user's arguments, or say what is wrong with them."""
        values = checks.as_vector(claims, "claims")
        if not 0 < values.size <= MOST_CLAIMS:
            raise ValueError(
                f"claims must hold from 1 to {MOST_CLAIMS:,} values, not {values.size:,}"
            )
        checks.require_finite(values, "claims")
        checks.require_same_labels({"claims": claims, "threshold": threshold, "limit": limit})
        lows = _for_each_claim(threshold, "threshold", values.size)
        highs = _for_each_claim(limit, "limit", values.size)
        if lows.any() and (values < lows).any():
            checks.require_rows(
                values >= lows * (1 - TIE),
                "a claim is below its threshold",
                "leave it out, or correct the threshold. Claims are from the ground up",
                claim=values,
                threshold=np.broadcast_to(lows, values.size),
            )
        if highs.min() < math.inf:
            checks.require_rows(
                values <= highs * (1 + TIE),
                "a claim is above its limit",
                "cap it with numpy.minimum, or correct the limit",
                claim=values,
                limit=np.broadcast_to(highs, values.size),
            )
        return cls(frozen(values.copy()), lows, highs)

    def require_positive(self) -> None:
        """Refuse claims that no family of sizes can have."""
        if not self.values.min() > 0:
            problem, remedy = "a claim is not positive", "leave out nil claims and recoveries"
            checks.require_rows(self.values > 0, problem, remedy, claim=self.values)

    @property
    def is_capped(self) -> Flags:
        """Whether each claim is at its limit."""
        return self.values >= self.limit * (1 - TIE)

    def excesses(self, start: float) -> "ClaimRecords":
        """Return by how much the larger claims pass a value."""
        above = self.values > start + TIE * abs(start)
        limit = self.limit[above] if self.limit.ndim else self.limit
        return ClaimRecords(self.values[above] - start, np.zeros(()), np.asarray(limit - start))


class Points(NamedTuple):
    """Values that each count some number of times."""

    y: Floats
    counts: Floats

    @classmethod
    def distinct(cls, y: Floats) -> "Points":
        """Count equal values together."""
        values, counts = np.unique(y, return_counts=True) if y.size else (y, y)
        return cls(values, counts.astype(float))

    def total(self, terms: Floats) -> float:
        """Add up a term for each value, as often as the value counts."""
        return float(np.sum(terms * self.counts))

    def grouped(self) -> "Points":
        """Return the means of a few hundred groups, which are smallest at the two ends."""
        if self.y.size <= _GROUPS:
            return self
        order = np.argsort(self.y)
        y, counts = self.y[order], self.counts[order]
        shares = 1 / (1 + np.geomspace(2 * y.size, 0.5 / y.size, _GROUPS))
        starts = np.unique((shares * y.size).astype(int))
        totals = np.add.reduceat(counts, starts)
        return Points(np.add.reduceat(counts * y, starts) / totals, totals)


def _log_moments(values: Floats) -> tuple[float, float]:
    """Return the mean and the standard deviation of the logarithms, a block at a time."""
    if not values.size:
        return 0.0, 0.0
    origin, total, squares = math.log(values[0]), 0.0, 0.0
    for start in range(0, values.size, _BLOCK):
        y = np.log(values[start : start + _BLOCK])
        y -= origin
        total, squares = total + y.sum(), squares + y @ y
    shift = float(total) / values.size
    return origin + shift, math.sqrt(max(squares / values.size - shift**2, 0))


class LogClaims:
    """The logarithms of claims, less their mean. So a fit does not depend on the unit of money."""

    def __init__(self, records: ClaimRecords) -> None:
        values, threshold, _ = self._records = records
        is_capped = records.is_capped if records.limit.min() < math.inf else None
        self._exact = values if is_capped is None else values[~is_capped]
        #: The number of claims that are known exactly, and their logarithms' mean and deviation.
        self.size, (self.centre, self.spread) = self._exact.size, _log_moments(self._exact)
        self.capped = Points.distinct(
            np.log(values[:0] if is_capped is None else values[is_capped])
        )
        self.thresholds = Points.distinct(np.log(threshold[threshold > 0]))
        self.thresholds.counts[:] *= 1 if threshold.ndim else values.size
        for points in (self.capped, self.thresholds):
            points.y[:] -= self.centre

    @cached_property
    def known(self) -> Points:
        """The claims that are known exactly."""
        return Points(np.log(self._exact) - self.centre, np.broadcast_to(1.0, self.size))

    @property
    def is_complete(self) -> bool:
        """Whether no threshold and no limit hides anything."""
        return not (self.capped.y.size or self.thresholds.y.size)

    @cached_property
    def log_mean(self) -> float:
        """The logarithm of the mean of the exact claims, less `centre`."""
        return math.log(self._exact.mean()) - self.centre

    @cached_property
    def lowest(self) -> float:
        """The least size that could be reported: a threshold, or else the least claim."""
        values, threshold, _ = self._records
        return float(
            np.where(threshold > 0, threshold, values).min() if threshold.any() else values.min()
        )

    def summary(self) -> "LogClaims":
        """Return a few hundred values that give nearly the same likelihood."""
        short = copy.copy(self)
        short.known, short.capped = self.known.grouped(), self.capped.grouped()
        short.thresholds = self.thresholds.grouped()
        return short
