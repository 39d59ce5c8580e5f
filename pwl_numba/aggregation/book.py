"""Risks with their copula, and what can be said of their sum at a glance."""

import math
from typing import NamedTuple

import numpy as np

from pwl_numba.copulas import Copula, Independence
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.risks import Marginal
from pwl_numba.risks.base import SCORES

_TYPICAL_CORRELATION = 0.4  # for a first guess at a quantile


class Grid(NamedTuple):
    """The values ``anchor + k * unit``, for whole k."""

    anchor: float
    unit: float

    def steps(self, x: Floats) -> Floats:
        """Return the k of the last such value up to x, forgiving the rounding of x."""
        k = (x - self.anchor) / self.unit
        return np.floor(k + 1e-9 + 4e-16 * (np.abs(x) + abs(self.anchor)) / self.unit)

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
    """Return the greatest decimal or binary fraction of which all gaps are multiples, if any."""
    for scale in (*10.0 ** np.arange(7), 2.0**20):
        whole = np.rint(gaps * scale)
        if whole.max(initial=0) < 1e15 and np.allclose(gaps * scale, whole, 1e-13, 1e-9):
            return float(np.gcd.reduce(whole.astype(np.int64))) / scale or None
    return None


class Book:
    """Marginals joined by a copula."""

    def __init__(self, risks: list[Marginal], copula: Copula) -> None:
        self.risks, self.copula, self.dim = risks, copula, len(risks)
        self.ends = math.fsum(r.lower for r in risks), math.fsum(r.upper for r in risks)
        self.middle = math.fsum(risk.median for risk in risks)

    @cached_property
    def spread(self) -> float:
        """The root of the summed squares of the risks' spreads; never 0."""
        spread = math.hypot(*(risk.spread for risk in self.risks))
        return spread or min(float(np.ptp(self.outlines.sum(axis=0))), abs(self.middle) or 1) or 1.0

    @cached_property
    def outlines(self) -> Floats:
        """Each risk's quantiles at `SCORES`."""
        return np.array([risk.outline for risk in self.risks])

    @cached_property
    def rough(self) -> Floats:
        """A guess at the sum's quantiles at `SCORES`, to start a search from."""
        x, weights = self.outlines, np.exp(-(SCORES**2) / 2) * (np.abs(SCORES) <= 2)
        gaps = np.abs(x - x[:, [SCORES.size // 2]])
        share = 0 if isinstance(self.copula, Independence) else _TYPICAL_CORRELATION
        apart = math.sqrt(1 - share) * np.hypot.reduce(gaps, axis=0)
        width = np.hypot(math.sqrt(share) * gaps.sum(axis=0), apart)
        centre = x.sum(axis=0) @ weights / weights.sum()
        centre += (self.middle - centre) / self.dim
        return np.maximum(centre + np.sign(SCORES) * width, np.where(SCORES < 0, x.sum(0), -np.inf))

    @cached_property
    def grid(self) -> Grid | None:
        """The grid on which the sum lies, if every risk is discrete and they share a unit."""
        supports = [risk.steps for risk in self.risks]
        if not all(each.size for each in supports):
            return None
        unit = common_unit(np.concatenate([np.diff(each) for each in supports]))
        return None if unit is None else Grid(math.fsum(each[0] for each in supports), unit)
