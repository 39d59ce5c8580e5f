"""Randomised quasi-Monte Carlo for the tail of a sum.

P(S > s) is the sum over i of P(S > s, risk i is the furthest above its median). Given the other
risks, each term is a value of risk i's survival function (Asmussen and Kroese, 2006), which keeps
the relative error level as s grows. The lower tail is the mirror image.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from pwl_numba.aggregation.estimate import Threshold
from pwl_numba.aggregation.methods.aep.joint import CopulaModel
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.core.progress import Meter
from pwl_numba.core.sobol import sobol_engine
from pwl_numba.core.threads import parallel_map
from pwl_numba.distributions.risk import Estimate

BUDGET = 2 * 10**7
_REPLICATES = 8
_MORE_REPLICATES = 12  # if the error is just too large, this is cheaper than doubling the points
_CONFIDENCE = 0.985
_FIRST = 1 << 10
_LEAST_BLOCK, _BLOCK = 1 << 13, 1 << 15  # points in one call


def _all_but_one(rows: Floats, combine: np.ufunc, nothing: float) -> Floats:
    """Combine, for each row, all the others. Subtracting from a total would cancel."""
    out = np.empty_like(rows)
    out[0] = nothing
    for i in range(1, len(rows)):
        combine(out[i - 1], rows[i - 1], out=out[i])
    after = rows[-1].copy()
    for i in range(len(rows) - 2, -1, -1):
        combine(out[i], after, out=out[i])
        combine(after, rows[i], out=after)
    return out


class _Integrand:
    """The estimator of one tail, as a function on the unit cube."""

    def __init__(self, model: CopulaModel, upper: bool) -> None:
        self.model, self.upper = model, upper
        self.inputs = model.copula._inputs(model.dim)
        self.stretched = self.inputs if self.inputs <= 3 else model.copula._factors
        spread = max(marginal.spread for marginal in model.marginals) or 1.0
        medians = np.array([marginal.median for marginal in model.marginals])
        # Exactly one risk must be the furthest from its centre, or a point would count twice. Atoms
        # could tie, so each centre is moved by a different tiny, irrational amount.
        nudges = np.sqrt(np.arange(model.dim) + np.pi) * (
            1e-6 * spread + 1e-12 * np.abs(medians).max()
        )
        self.centres = (medians + nudges)[:, None]

    @cached_property
    def _ladder(self) -> tuple[Floats, Floats]:
        """For each of 63 levels: the sum of the risks' quantiles, and of their tails there."""
        marginals, tails = self.model.marginals, np.geomspace(0.5, 2.0**-63, 63)
        shares = np.clip([m.quantile(tails, self.upper) for m in marginals], -1e300, 1e300)
        chances = [m.tail(x, self.upper) for m, x in zip(marginals, shares, strict=True)]
        return shares.sum(axis=0), np.sum(chances, axis=0)

    def union_bound(self, s: float) -> float:
        """Bound the tail by the chance that some risk passes its share of the threshold.

        The shares are quantiles at one level, as far out as their sum allows.
        """
        totals, chances = self._ladder
        return float(chances.min(where=totals <= s if self.upper else totals >= s, initial=1))

    def __call__(self, blocks: list[Floats], thresholds: Floats) -> Floats:
        """Return each block's sum, sum of squares and largest value, for each threshold."""
        w = np.ascontiguousarray(np.concatenate(blocks).T) + 2.0**-31
        rest, weight = 1 - w, np.ones(w.shape[1])
        for k in range(self.stretched):  # sample the common factors more densely near 0 and 1
            low, high = w[k] ** 2, rest[k] ** 2
            weight *= 2 * w[k] * rest[k] / (low + high) ** 2
            w[k], rest[k] = low / (low + high), high / (low + high)
        marginals, upper = self.model.marginals, self.upper
        furthest = np.maximum if upper else np.minimum
        out = np.empty((len(blocks), 3, thresholds.size))
        with np.errstate(all="ignore"):
            draw = self.model.copula._draw(w, rest, len(marginals), upper)
            tails = np.clip(draw.tails, 1e-300, 1 - 2.0**-53)
            x = np.array([m.quantile(q, upper) for m, q in zip(marginals, tails, strict=True)])
            x = np.clip(x, -1e300, 1e300)
            others = _all_but_one(x, np.add, 0.0)
            rivals = (
                _all_but_one(x - self.centres, furthest, -np.inf if upper else np.inf)
                + self.centres
            )
            # Risk i passes the threshold and is the furthest once it exceeds both of these limits.
            for k, s in enumerate(thresholds):
                values = weight * sum(
                    draw.conditional(i, marginal.tail(furthest(s - others[i], rivals[i]), upper))
                    for i, marginal in enumerate(marginals)
                )
                rows = values.reshape(len(blocks), -1)
                out[:, :, k].T[:] = rows.sum(axis=1), np.square(rows).sum(axis=1), rows.max(axis=1)
        return out


class _Replicates:
    """Independently scrambled Sobol sequences, with their running sums for each threshold."""

    def __init__(self, integrand: _Integrand, s: Floats, seed: int, meter: Meter) -> None:
        self._integrand, self._s, self._meter = integrand, s, meter
        self._seeds = np.random.SeedSequence(seed).spawn(_MORE_REPLICATES)
        self._engines: list[Any] = []
        self._sums = np.zeros((_MORE_REPLICATES, 3, s.size))
        self.points = 0

    @property
    def count(self) -> int:
        return len(self._engines)

    def extend(self, count: int, points: int, active: list[int]) -> None:
        """Bring so many replicates to so many points each."""
        for seed in self._seeds[self.count : count]:
            self._engines.append(sobol_engine(self._integrand.inputs, seed))

        def advance(group: list[int]) -> None:
            blocks = [self._engines[k].random(step) for k in group]
            for k, values in zip(group, self._integrand(blocks, self._s[active]), strict=True):
                self._sums[k][:2, active] += values[:2]
                self._sums[k][2, active] = np.maximum(self._sums[k][2, active], values[2])
            self._meter.spend(step * len(group) * self._integrand.model.dim * len(active))

        while (least := min(engine.num_generated for engine in self._engines)) < points:
            behind = [k for k, engine in enumerate(self._engines) if engine.num_generated == least]
            step = min(points - least, _BLOCK // 2)
            # Short NumPy calls make threads queue for the GIL, so replicates share their calls.
            size = min(_BLOCK // step, max(_LEAST_BLOCK // step, len(behind) // 2, 1))
            parallel_map(advance, [behind[k : k + size] for k in range(0, len(behind), size)])
        self.points = points

    def result(self, k: int) -> tuple[float, float]:
        """Return the tail probability at threshold k, and its error."""
        sums, squares, peaks = self._sums[: self.count, :, k].T
        integrand, total = self._integrand, self.count * self.points
        tail = min(float(sums.sum()) / total, 1.0)
        spread = float(sums.std(ddof=1)) / self.points / math.sqrt(self.count)
        error = float(special.stdtrit(self.count - 1, (1 + _CONFIDENCE) / 2)) * spread
        error += 1e-9 * tail  # of the tabulated gamma quantile
        if integrand.inputs <= 2:  # all replicates can miss the same step, so allow for one point
            error = max(error, (1 + integrand.model.copula._singular) * float(peaks.max()) / total)
        if (
            sums.sum() ** 2 <= 100 * squares.sum()
        ):  # under 100 points matter: the variance is unreliable
            bound = integrand.union_bound(self._s[k])
            error = max(error, min(bound, 10 * tail + 5 / total))
        return tail, error


def _tail(
    model: CopulaModel,
    goals: list[Threshold],
    upper: bool,
    seed: int,
    meter: Meter,
    allowed: int,
    retry: bool,
) -> list[Estimate]:
    """Add points until each threshold converges or has used its `allowed` evaluations."""
    s = np.array([goal.s for goal in goals])
    replicates = _Replicates(_Integrand(model, upper), s, seed, meter)
    results: dict[int, Estimate] = {}
    count, points = _REPLICATES, _FIRST
    while points > 4 and count * points * model.dim > allowed:
        points //= 2
    while active := [k for k in range(s.size) if k not in results]:
        replicates.extend(count, points, active)
        spent, close = count * points * model.dim, count < _MORE_REPLICATES
        for k in active:
            tail, error = replicates.result(k)
            tolerance = goals[k].tolerance(tail)
            if tail > 0.75 and retry:
                results[k] = _tail(model, [goals[k]], not upper, seed, meter, allowed, False)[0]
            elif error <= tolerance or 2 * spent > allowed:
                cdf, sf = (1 - tail, tail) if upper else (tail, 1 - tail)
                results[k] = Estimate(cdf, sf, error, error <= tolerance, spent, "qmc")
            else:
                close &= error <= 1.5 * tolerance
        count, points = (_MORE_REPLICATES, points) if close else (count, 2 * points)
    return [results[k] for k in range(s.size)]


def estimate(model: CopulaModel, goals: list[Threshold], seed: int, meter: Meter) -> list[Estimate]:
    """Estimate the cdf at several thresholds, which share their points and the meter's budget."""
    middle, allowed = sum(each.median for each in model.marginals), meter.budget // len(goals)
    results: dict[Threshold, Estimate] = {}
    for upper in (True, False):
        if chosen := [goal for goal in goals if (goal.s >= middle) == upper]:
            found = _tail(model, chosen, upper, seed, meter, allowed, True)
            results.update(zip(chosen, found, strict=True))
    return [results[goal] for goal in goals]
