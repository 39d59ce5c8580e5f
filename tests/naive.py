"""Slow, obvious versions of the algorithms. They share no code with the package."""

import bisect
import itertools

import gmpy2
import numpy as np
from gmpy2 import mpq as Fraction


def steps(sample, weights=None):
    """Distinct values and their cumulative probabilities, exactly."""
    totals = {}
    weights = np.ones(len(sample)) if weights is None else np.asarray(weights, float)
    for value, weight in zip(np.asarray(sample, float).tolist(), weights.tolist(), strict=True):
        if weight:
            totals[value] = totals.get(value, 0) + (
                int(weight) if weight == 1 else Fraction(weight)
            )
    values = sorted(totals)
    sums = list(itertools.accumulate(totals[value] for value in values))
    return [Fraction(v) for v in values], [Fraction(0)] + [Fraction(s) / sums[-1] for s in sums]


class Quantile:
    """The quantile function through points, in exact arithmetic."""

    def __init__(self, x, y):
        self.x, self.y = [Fraction(v) for v in x], [Fraction(v) for v in y]
        self.area = [Fraction(0)]
        for k in range(len(x) - 1):
            piece = (self.y[k + 1] - self.y[k]) * (self.x[k] + self.x[k + 1]) / 2
            self.area.append(self.area[-1] + piece)
        self.mean = self.area[-1]

    @classmethod
    def of_sample(cls, sample, weights=None):
        values, levels = steps(sample, weights)
        return cls([v for v in values for _ in "ab"], [p for p in levels for _ in "ab"][1:-1])

    def after(self, p):
        """The integral up to p < 1, and the value and slope just above p."""
        k = bisect.bisect_right(self.y, p) - 1
        slope = (self.x[k + 1] - self.x[k]) / (self.y[k + 1] - self.y[k])
        value = self.x[k] + slope * (p - self.y[k])
        return self.area[k] + (p - self.y[k]) * (self.x[k] + value) / 2, value, slope

    def tvar(self, p, tail="upper"):
        area = self.after(Fraction(p))[0]
        return (self.mean - area) / (1 - Fraction(p)) if tail == "upper" else area / Fraction(p)


def _sqrt(value):
    with gmpy2.context(precision=300):
        return Fraction(gmpy2.sqrt(value))


def tvar_error(dist, sample, weights=None, centred=False):
    """The supremum over all levels, in the shorter tail; or of the paper's deviations."""
    F, G = Quantile.of_sample(sample, weights), Quantile(dist.x, dist.y)
    if F.x[0] == F.x[-1]:
        return 0.0 if set(G.x) == {F.x[0]} else np.inf
    drift, worst = G.mean - F.mean, Fraction(0)
    for a, b in itertools.pairwise(sorted({*F.y, *G.y, Fraction(1, 2)})):
        (area_f, f, _), (area_g, g, slope) = F.after(a), G.after(a)
        # With s = p - a, the error is e0 + e1 s + e2 s² and the deviation d0 + d1 s.
        e0, e1, e2 = area_g - area_f, g - f, slope / 2
        if centred:
            e0, e1 = e0 - a * drift, e1 - drift
        elif a >= Fraction(1, 2):
            e0 -= drift
        d0, d1 = a * F.mean - area_f, F.mean - f
        places = [Fraction(0), b - a]
        if e2 and not d1:
            places.append(-e1 / (2 * e2))
        elif e2 and (square := d0 * d0 - d1 * (e1 * d0 - e0 * d1) / e2) > 0:
            places += [(-d0 + sign * _sqrt(square)) / d1 for sign in (1, -1)]
        for s in places:
            if 0 <= s <= b - a:
                if d0 + d1 * s:
                    worst = max(worst, abs(e0 + s * (e1 + s * e2)) / (d0 + d1 * s))
                else:
                    worst = max(worst, abs((e1 + 2 * s * e2) / d1))
    return float(worst)


def delta_range(x, start, stop, accuracy):
    """Theorems A.1 and A.2, letter for letter."""
    mu, low, high = x[start:stop].mean(), 0.0, np.inf
    for k in range(start + 1, stop):
        slack = accuracy * (k * x.mean() - x[:k].sum())
        middle = x[start:k].sum() - (k - start) * mu
        b = (k - start) * (k - stop) / (stop - start)
        low, high = max(low, (middle + slack) / b), min(high, (middle - slack) / b)
    return low, high


def regression_slope(x, start, stop):
    """Theorem 5.7."""
    part, size = x[start:stop], stop - start
    moment = part @ (np.arange(start, stop) + 0.5)
    return -3 * part.mean() * (stop + start) / size + 6 * moment / size**2


def bisection_errors(x, start, stop):
    """The function that Algorithm 5.9 maximises."""
    part, size = x[start:stop], stop - start
    line = part.mean() + regression_slope(x, start, stop) * (2 * (np.arange(size) + 0.5) / size - 1)
    return np.abs(np.cumsum(line - part))[:-1] / x.size


def admissible_basis(x, accuracy, start=0, stop=None):
    """Steps 1 and 2 of Algorithm 5.17."""
    stop = x.size if stop is None else stop
    low, high = delta_range(x, start, stop, accuracy)
    if low <= high:
        return [start, stop]
    cut = start + 1 + int(np.argmax(bisection_errors(x, start, stop)))
    return admissible_basis(x, accuracy, start, cut)[:-1] + admissible_basis(x, accuracy, cut, stop)


def wasserstein(F, G):
    """The area between two `Quantile` functions."""
    total = 0
    for a, b in itertools.pairwise(sorted({*F.y, *G.y})):
        (_, f, f_slope), (_, g, g_slope) = F.after(a), G.after(a)
        start, end = f - g, f - g + (f_slope - g_slope) * (b - a)
        if start * end >= 0:
            total += (b - a) * abs(start + end) / 2
        else:
            total += (b - a) * (start**2 + end**2) / (2 * abs(start - end))
    return total


def median_slope(part):
    """Algorithm 4.5 by trying every candidate; a flat minimum gives its middle."""
    part, size = [Fraction(v) for v in part], len(part)
    mu, places = sum(part) / size, [Fraction(2 * i + 1 - size, size) for i in range(size)]
    pairs = list(zip(part, places, strict=True))
    costs = {
        delta: sum(abs(v - mu - delta * t) for v, t in pairs)
        for delta in {(v - mu) / t for v, t in pairs if t}
    }
    best = [delta for delta, cost in costs.items() if cost == min(costs.values())]
    return float(max(0, (min(best) + max(best)) / 2))


def l2_errors(x):
    """The function that Algorithm 4.7 minimises, for each cut of a whole sample."""

    def error(start, stop):
        part, delta = x[start:stop], regression_slope(x, start, stop)
        return part.size * (part.var() - delta**2 / 3) / x.size

    return np.array([error(0, k) + error(k, x.size) for k in range(1, x.size)])


def aep(joint_cdf, lower, s, iterations, alpha):
    """P_n by recursion over Equations 9 to 12, with exact coordinates."""
    dim, span = len(lower), s - sum(lower)
    corners = list(itertools.product((0, 1), repeat=dim))

    def cdf(point):
        inside = min(point) > 0
        return joint_cdf(np.add(lower, [float(c) * span for c in point])) if inside else 0.0

    def simplex(b, h, left):
        moved = [
            (sum(i), [c + alpha * h * bit for c, bit in zip(b, i, strict=True)]) for i in corners
        ]
        total = (
            sum((-1) ** (dim - ones) * cdf(point) for ones, point in moved)
            * (1 if h > 0 else -1) ** dim
        )
        for ones, point in moved[1:] if left > 1 else []:
            if ones * alpha != 1:
                sign = (-1) ** (1 + ones if ones * alpha < 1 else dim + 1 - ones)
                total += sign * simplex(point, (1 - ones * alpha) * h, left - 1)
        return total

    return simplex([Fraction(0)] * dim, Fraction(1), iterations)
