"""A random number of independent claims."""

import math

import numpy as np
from scipy import special

from pwl_numba.aggregation.portfolios.base import (
    Portfolio,
    ValueGrid,
    common_unit,
    cumulant_of,
    peak_spacings,
)
from pwl_numba.aggregation.portfolios.counts import Count
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import SCORES, Marginal, TailError, Unknown
from pwl_numba.distributions.marginals.error_bound import ErrorBound, times


class Claims(Portfolio):
    """A count, and the distribution of one claim."""

    def __init__(self, count: Count, claim: Marginal) -> None:
        self.count, self.claim, self.is_estimate = count, claim, claim.is_estimate
        most = count.risk.upper if count.mean else 0.0
        ends = [times(n, x) for n in (count.risk.lower, most) for x in (claim.lower, claim.upper)]
        self.ends = min(ends), max(ends)

    @cached_property
    def spread(self) -> float:
        claim = self.claim
        size = math.hypot(claim.spread, claim.median) or float(np.abs(claim.outline).max()) or 1.0
        if not (claim.spread or claim.median) and 0 < abs(claim.mean) < math.inf:
            size = abs(claim.mean)
        return size * math.sqrt(max(self.count.typical, 1))

    @cached_property
    def least(self) -> tuple[float, float]:
        """Values that one claim, and the total, fall below with negligible probability."""
        claim, most = min(self.claim.outline[0], 0.0), self.count.risk.outline[-1]
        if claim == 0:
            return 0.0, 0.0
        # Bernstein's inequality at exp(-40), for the claims' negative parts.
        mean = float(self.claim.excess(np.zeros(1), False)[0])
        square = min(-claim * mean, self.claim.variance + self.claim.mean**2)
        bound = most * mean - 27 * claim + 9 * math.sqrt(most * square)
        return claim, -min(bound, -claim * max(most, 1))

    @cached_property
    def rough(self) -> Floats:
        """A guess at the quantiles at `SCORES`: a normal one, plus the largest claim above."""
        count, x = self.count, self.claim.outline
        reach = 2.5 + math.log10(1 + count.typical) / 2
        weights = np.exp(-(SCORES**2) / 2) * (np.abs(SCORES) <= reach)
        mean, square = x @ weights / weights.sum(), np.square(x) @ weights / weights.sum()
        counts = count.risk.outline
        tails = np.clip(special.ndtr(-SCORES) / max(count.typical, 1e-300), 1e-17, 1 - 1e-16)
        largest = np.where(tails < 0.5, np.interp(-special.ndtri(tails), SCORES, x), 0)
        spread = np.sqrt(counts * max(square - mean**2, 0))
        guess = (counts if mean >= 0 else counts[::-1]) * mean + 0.6 * SCORES * spread
        return np.maximum.accumulate(np.clip(guess + np.maximum(largest, 0), self.least[1], 1e150))

    @cached_property
    def grid(self) -> ValueGrid | None:
        unit = common_unit(np.abs(self.claim.steps)) if self.claim.steps.size else None
        return ValueGrid(0.0, unit) if unit else None

    @cached_property
    def _patterns(self) -> tuple[Floats, Floats, Floats]:
        """As for a `Book`. Claims near one size make a pattern with that spacing too."""
        places, masses = self.claim.peaks
        k = np.searchsorted(places, 0)
        spacings = peak_spacings([(np.insert(places, k, 0), np.insert(masses, k, 1))], self.grid)
        stepped, rest = np.abs(self.claim.characteristic(2 * np.pi / spacings))
        atoms = self.claim.atoms
        levels = [stepped + rest, stepped, 0 * rest + atoms.mass[atoms.values == 0].sum()]
        whole, exact, zero = self.count.generating(np.minimum(levels, 1) - 1).real
        mass = float(self.count.generating(min(atoms.mass.sum(), 1) - 1).real)
        sizes = np.abs(whole - zero) / (1 - zero + 1e-9), (whole - exact) / (1 - mass + 1e-9)
        return spacings, np.minimum(sizes[0], 1), np.minimum(sizes[1], 1)

    def ripple(self, resolution: float, without_atoms: bool) -> float:
        """See `Book.ripple`."""
        spacings, *sizes = self._patterns
        return (
            float((spacings * sizes[bool(without_atoms)])[spacings < resolution].max(initial=0)) / 2
        )

    @property
    def least_atom(self) -> float:
        claim = self.claim
        mass = claim.atoms.mass[claim.atoms.values == claim.lower].sum()
        if claim.lower < 0 or (claim.lower > 0 and self.count.risk.lower > 0 and mass):
            return math.nan
        return float(self.count.generating(mass * (claim.lower == 0) - 1).real)

    @property
    def mean(self) -> float:
        return times(self.count.mean, self.claim.mean)

    def cumulant(self, order: int) -> tuple[float, float]:
        """See `Portfolio.cumulant`. It composes the two cumulant generating functions."""
        count = self.count
        n = [
            0,
            count.mean,
            count.variance,
            *(cumulant_of(count.risk, k) for k in (3, 4)[: order - 2]),
        ]
        x = [0, self.claim.mean, *(cumulant_of(self.claim, k) for k in range(2, order + 1))]
        if not math.isfinite(own := times(n[1], x[order])):
            return own, 0.0
        if order == 2:
            factors = [x[1] ** 2]
        elif order == 3:
            factors = [3 * x[1] * x[2], x[1] ** 3]
        else:
            factors = [4 * x[1] * x[3] + 3 * x[2] ** 2, 6 * x[1] ** 2 * x[2], x[1] ** 4]
        return own + sum(map(times, n[2:], factors)), 0.0

    def tail_index(self, upper: bool) -> float:
        reaches = self.claim.upper > 0 if upper else self.claim.lower < 0
        own = self.count.risk.tail_index(True) if reaches else math.inf
        return min(own, self.claim.tail_index(upper)) if self.count.mean else math.inf

    def infinite_tail(self, upper: bool) -> bool:
        claim, mean = self.claim, self.count.mean
        drifts = mean == math.inf and (claim.upper > 0 if upper else claim.lower < 0)
        return drifts or (mean > 0 and claim.infinite_tail(upper))

    @property
    def bound(self) -> ErrorBound:
        count, own = self.count, self.claim.bound
        total = own.compounded(
            count.mean, math.sqrt(count.variance), own.stretch and self.claim.mean
        )
        return ErrorBound.added([total, count.risk.bound.lost()], True)

    def error(self, q: Floats, upper: bool) -> TailError:
        """See `Portfolio.error`. One claim may be far out, while the others are typical."""
        count = max(self.count.typical, 1)
        far, usual = self.claim.error(q / count, upper), self.claim.error(0 * q + 0.1, upper)
        return TailError(
            far.shift + (count - 1) * usual.shift,
            far.relative + usual.relative * count**0.5,
            far.area * self.count.typical,
        )

    def unknown(self, upper: bool) -> list[Unknown]:
        start, probability = self.claim.unknown(upper)
        start = start + self.least[1] if upper else self.ends[1]
        own = self.count.risk.unknown(upper).probability
        return [
            Unknown(start, self.count.typical * probability),
            Unknown(self.ends[not upper], own),
        ]
