"""Randomised quasi-Monte Carlo for the tail of a sum.

P(S > s) is the sum over i of P(S > s, risk i is the furthest above its median). Given the other
risks, each term is a value of risk i's survival function (Asmussen and Kroese, 2006), which keeps
the relative error level as s grows. The lower tail is the mirror image.
"""

import math

import numpy as np

from pwl_numba.aggregation.estimate import Estimate, Meter
from pwl_numba.aggregation.models import CopulaModel
from pwl_numba.kernels.jit import Floats
from pwl_numba.kernels.threads import parallel_map

BUDGET = 2 * 10**7
_REPLICATES = 12
_COVERAGE = 3.5  # standard errors; 99.5% for Student's t with 11 degrees of freedom
_FIRST = 1 << 9
_BLOCK = 1 << 13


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
        # Unequal, irrational nudges keep atoms from tying for the furthest.
        nudges = np.sqrt(np.arange(model.dim) + np.pi) * (1e-6 * spread + 1e-12 * np.abs(medians).max())
        self.centres = (medians + nudges)[:, None]

    def __call__(self, points: Floats, thresholds: Floats) -> Floats:
        """Return the sum, the sum of squares and the largest of the values, for each threshold."""
        w, rest, weight = points, 1 - points, np.ones(points.shape[1])
        for k in range(self.stretched):  # send more points to where all risks are extreme at once
            low, high = w[k] ** 2, rest[k] ** 2
            weight *= 2 * w[k] * rest[k] / (low + high) ** 2
            w[k], rest[k] = low / (low + high), high / (low + high)
        marginals, upper = self.model.marginals, self.upper
        furthest = np.maximum if upper else np.minimum
        out = np.empty((3, thresholds.size))
        with np.errstate(all="ignore"):
            draw = self.model.copula._draw(w, rest, len(marginals), upper)
            tails = np.clip(draw.tails, 1e-300, 1 - 2.0**-53)
            x = np.array([m.quantile(q, upper) for m, q in zip(marginals, tails, strict=True)])
            x = np.clip(x, -1e300, 1e300)
            others = _all_but_one(x, np.add, 0.0)
            rivals = _all_but_one(x - self.centres, furthest, -np.inf if upper else np.inf) + self.centres
            for k, s in enumerate(thresholds):
                values = weight * sum(
                    draw.conditional(i, marginal.tail(furthest(s - others[i], rivals[i]), upper))
                    for i, marginal in enumerate(marginals)
                )
                out[:, k] = values.sum(), np.square(values).sum(), values.max()
        return out


def _tail(
    model: CopulaModel, s: Floats, rtol: Floats, upper: bool, seed: int, meter: Meter, allowed: int, retry: bool
) -> list[Estimate]:
    """Double the points until each threshold converges or has used its `allowed` evaluations."""
    from scipy.stats import qmc

    integrand, dim = _Integrand(model, upper), model.dim
    seeds = np.random.SeedSequence(seed).spawn(_REPLICATES)
    engines = [qmc.Sobol(integrand.inputs, seed=np.random.default_rng(each)) for each in seeds]
    sums, squares, peak = np.zeros((s.size, _REPLICATES)), np.zeros(s.size), np.zeros(s.size)
    results: dict[int, Estimate] = {}
    active, count, goal = np.arange(s.size), 0, _FIRST

    def advance(replicate: int) -> Floats:
        points = np.ascontiguousarray(engines[replicate].random(step).T) + 2.0**-31
        values = integrand(points, s[active])
        meter.spend(step * dim * active.size)
        return values

    while active.size:
        while count < goal:
            step = min(goal - count, _BLOCK)
            block = np.array(parallel_map(advance, range(_REPLICATES)))
            sums[active] += block[:, 0].T
            squares[active] += block[:, 1].sum(axis=0)
            peak[active] = np.maximum(peak[active], block[:, 2].max(axis=0))
            count += step
        goal, total = 2 * count, count * _REPLICATES
        for k in active.tolist():
            tail = min(float(sums[k].sum()) / total, 1.0)
            error = _COVERAGE * float(sums[k].std(ddof=1)) / count / math.sqrt(_REPLICATES)
            error += 1e-9 * tail  # of the tabulated gamma quantile
            if dim == 2 or model.copula._singular:  # on a line, replicates can all miss a step alike
                error = max(error, float(peak[k]) / total)
            if sums[k].sum() ** 2 <= 100 * squares[k]:  # a few points carry it all: no variance to trust
                error = max(error, min(_union_bound(model, s[k], upper), 10 * tail + 5 / total))
            converged = error <= rtol[k] * min(tail, 1 - tail)
            if tail > 0.75 and retry:
                results[k] = _tail(model, s[[k]], rtol[[k]], not upper, seed, meter, allowed, False)[0]
            elif converged or 2 * total * dim > allowed:
                cdf, sf = (1 - tail, tail) if upper else (tail, 1 - tail)
                results[k] = Estimate(cdf, sf, error, bool(converged), total * dim, "qmc")
        active = np.array([k for k in active if k not in results], int)
    return [results[k] for k in range(s.size)]


def _union_bound(model: CopulaModel, s: float, upper: bool) -> float:
    """Bound a tail by the chance that some risk passes its share of the threshold."""
    medians, spreads = np.array([(m.median, m.spread + 1e-300) for m in model.marginals]).T
    shares = medians + (s - medians.sum()) * (spreads / spreads.sum())
    return sum(float(m.tail(shares[[i]], upper)[0]) for i, m in enumerate(model.marginals))


def estimate(model: CopulaModel, s: Floats, rtol: Floats, seed: int, meter: Meter) -> list[Estimate]:
    """Estimate the cdf at several thresholds, which share their points and the meter's budget."""
    upper = s >= sum(marginal.median for marginal in model.marginals)
    results: dict[int, Estimate] = {}
    for side in (True, False):
        if (chosen := np.flatnonzero(upper == side)).size:
            found = _tail(model, s[chosen], rtol[chosen], side, seed, meter, meter.budget // s.size, True)
            results.update(zip(chosen.tolist(), found, strict=True))
    return [results[k] for k in range(s.size)]
