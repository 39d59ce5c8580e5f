"""Closed forms for the density phi(x) (c_0 He_0(x) + ... + c_n He_n(x)), in standard units."""

import math

import numpy as np
from scipy import special

from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.hermite.recurrence import basis, series

REACH = 39.0  # the normal cdf underflows beyond
_UNDERFLOW = 35.0  # from here logarithms are computed directly
_SEARCH = np.linspace(-16, 16, 2561)  # further out a density is below 1e-28 times its coefficients


def _integrated(coefficients: Floats) -> Floats:
    """Return the coefficients of the integral of all terms but the first (Equation 4)."""
    return coefficients[1:] / np.sqrt(np.arange(1, coefficients.size))


def _derivative(coefficients: Floats) -> Floats:
    return np.append(0.0, coefficients * np.sqrt(np.arange(1, coefficients.size + 1)))


def cdf_row(x: float, degree: int) -> Floats:
    """Return what the cdf at x is, as a linear function of c_0 to c_n."""
    terms = basis(np.array([x]), degree)[0, :-1] / np.sqrt(np.arange(1, degree + 1))
    return np.append(special.ndtr(x), terms)


def shortfall_row(x: float, degree: int) -> Floats:
    """Return E[max(x - X, 0)], the integral of the cdf, as a linear function of c_0 to c_n."""
    first = x * special.ndtr(x) + math.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    return np.append(first, cdf_row(x, degree)[:-1] / np.sqrt(np.arange(1, degree + 1)))


def moment_rows(order: int, degree: int, loc: float = 0.0, scale: float = 1.0) -> Floats:
    """Return the moments 0 to `order` of loc + scale X, as linear functions of c_0 to c_n.

    Row r holds the Hermite coefficients of the power r, from x He_k = -sqrt(k + 1) He_(k+1)
    - sqrt(k) He_(k-1).
    """
    rows = np.zeros((order + 1, max(order, degree) + 1))
    rows[0, 0], roots = 1.0, scale * np.sqrt(np.arange(1, rows.shape[1]))
    with np.errstate(over="ignore", invalid="ignore"):
        for r in range(order):
            rows[r + 1] = loc * rows[r]
            rows[r + 1, 1:] -= roots * rows[r, :-1]
            rows[r + 1, :-1] -= roots * rows[r, 1:]
    return rows[:, : degree + 1]


def mirror(coefficients: Floats) -> Floats:
    """Turn coefficients, or a row, of X into those of -X."""
    return coefficients * (-1.0) ** np.arange(coefficients.size)


def _log_far(coefficients: Floats, x: Floats, extra: Floats | float = 0.0) -> Floats:
    """Return log(phi(x) (series + extra)) for |x| > 1, where the product would underflow.

    The recurrence runs on He_k / |x|**k and the sum on powers of 1 / |x|, so nothing overflows.
    """
    coefficients, inverse = np.trim_zeros(coefficients, "b"), 1 / np.abs(x)
    current, previous, total = np.ones(x.size), np.zeros(x.size), extra + np.zeros(x.size)
    for k, coefficient in enumerate(coefficients):
        total = total * (inverse if k else 1) + coefficient * current
        following = -(np.sign(x) * current + math.sqrt(k) * previous * inverse**2)
        previous, current = current, following / math.sqrt(k + 1)
    power = max(coefficients.size - 1, 0) * np.log(np.abs(x))
    return np.log(total) + power - x * x / 2 - math.log(2 * math.pi) / 2


class Expansion:
    """One expansion. Only lower tails are computed; an upper tail is that of the mirror image."""

    def __init__(self, coefficients: Floats) -> None:
        self.coefficients = np.array(coefficients)

    def pdf(self, x: Floats) -> Floats:
        """Return the density, negative where the expansion is."""
        return series(self.coefficients, x)

    def cdf(self, x: Floats) -> Floats:
        """Return the density's integral."""
        return special.ndtr(x) + series(_integrated(self.coefficients), x)

    def floored_cdf(self, x: Floats, floor: float) -> Floats:
        """Return `cdf`, held to at least `floor` times the normal's if that is not 0."""
        return np.maximum(self.cdf(x), floor * special.ndtr(x)) if floor else self.cdf(x)

    def log(self, x: Floats, cumulative: bool) -> Floats:
        """Return the logarithm of `cdf` or of `pdf`; NaN where that is negative."""
        with np.errstate(all="ignore"):
            result = np.log(self.cdf(x) if cumulative else self.pdf(x))
            far = np.isfinite(x) & ((-x if cumulative else np.abs(x)) > _UNDERFLOW)
            if far.any() and cumulative:
                mills = math.sqrt(math.pi / 2) * special.erfcx(-x[far] / math.sqrt(2))
                result[far] = _log_far(_integrated(self.coefficients), x[far], mills)
            elif far.any():
                result[far] = _log_far(self.coefficients, x[far])
        return result

    def shortfall(self, x: Floats) -> Floats:
        """Return E[max(x - X, 0)]."""
        terms = _integrated(_integrated(np.append(self.coefficients, 0.0)))
        terms[0] += 1
        return (np.maximum(x, -2 * REACH) + self.coefficients[1]) * special.ndtr(x) + series(
            terms, x
        )

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        x = np.linspace(-REACH, REACH, 7801)
        return x, self.cdf(x)

    def ppf(self, p: Floats, last: bool = False) -> Floats:
        """Return where the cdf first, or last, rises through levels in (0, 1).

        The two differ where the density is negative. Newton steps stay inside a bracket.
        """
        grid, cdf = self._table
        levels = np.minimum.accumulate(cdf[::-1])[::-1] if last else np.maximum.accumulate(cdf)
        k = np.clip(np.searchsorted(levels, p), 1, grid.size - 1)
        low, high, x = grid[k - 1], grid[k], np.interp(p, levels, grid)
        x, todo = np.clip(x, low, high), np.arange(p.size)
        for _ in range(60):
            here = x[todo]
            gap = self.cdf(here) - p[todo]
            low, high = np.where(gap < 0, here, low), np.where(gap < 0, high, here)
            with np.errstate(all="ignore"):
                newton = here - gap / self.pdf(here)
            inside = (newton >= low) & (newton <= high)
            x[todo] = np.where(inside, newton, (low + high) / 2)
            moving = np.abs(x[todo] - here) > np.where(inside, 1e-9, 1e-15)
            todo, low, high = todo[moving], low[moving], high[moving]
            if not todo.size:
                break
        return x

    def minima(self) -> tuple[Floats, Floats]:
        """Return the places and values of the density's local minima on the whole line."""
        first = _derivative(self.coefficients)
        slope = series(first, _SEARCH)
        k = np.flatnonzero((slope[:-1] < 0) & (slope[1:] >= 0))
        low, high, second = _SEARCH[k], _SEARCH[k + 1], _derivative(first)
        x = low + (high - low) * slope[k] / (slope[k] - slope[k + 1])
        for _ in range(4):
            x = np.clip(x - series(first, x) / np.maximum(series(second, x), 1e-300), low, high)
        return x, self.pdf(x)
