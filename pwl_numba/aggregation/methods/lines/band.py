"""Read one interval of a tail off several independent sets of lines."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from pwl_numba.aggregation.methods.base import COVERAGE
from pwl_numba.aggregation.methods.curves import Curve, Interval, Reading
from pwl_numba.aggregation.methods.lines.interpolation import Stairs, Tails
from pwl_numba.aggregation.methods.lines.thresholds import atom_width
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.jit import Floats

#: Sources of error: too few lines; too few thresholds; the marginals' tables and the roots.
SAMPLING, INTERPOLATION, TABLES = range(3)


class Band(Interval):
    """An interval of the upper tail if `sign` is 1, or of the lower.

    Parameters
    ----------
    tails : ndarray
        For each replicate, the tail's probability at the increasing thresholds `x`.
    beyond : callable
        Returns for each replicate the tail's area past the outermost threshold.
    mean : callable
        Returns the sum's mean.
    shift : float
        How far the marginals' tables may have moved the sum.
    """

    def __init__(
        self,
        x: Floats,
        tails: Floats,
        sign: int,
        beyond: Callable[[], Floats],
        mean: Callable[[], float],
        shift: float,
        book: Book,
        evaluations: int,
    ) -> None:
        super().__init__()
        grid = book.grid
        self._sign, self._beyond, self._mean, self._shift = sign, beyond, mean, shift
        self.evaluations, self._grain = evaluations, grid.unit if grid else 0.0
        self._rival: Tails | None = None
        self.computed, self.x, self.tails = Curve.SF if sign > 0 else Curve.CDF, x, tails
        if grid and np.ptp(x) < (x.size - 0.5) * grid.unit:  # every step has its own threshold
            self._own: Tails = Stairs(x, tails, sign)
            steps = x[1:] - grid.unit / 2
            self.knots = np.sort(np.concatenate((x, steps, steps - 1e-6 * grid.unit)))
            return
        jumps = np.diff(x) <= 2 * atom_width(x[1:], book)
        runs = np.split(np.arange(x.size), np.flatnonzero(jumps) + 1)
        self._own = Tails(x, tails, runs, sign, book)
        places = np.arange(4 * x.size - 3) / 4
        places = places[(places % 1 == 0) | ~np.append(jumps, False)[places.astype(int)]]
        self.knots = np.interp(places, np.arange(x.size), x)
        # A spline through every other threshold misses the rest by sixteen times the full spline's
        # error if the curve is smooth, and by about twice that error at a kink.
        halves = [np.union1d(run[::2], run[-1]) for run in runs]
        self._rival = Tails(x, tails.mean(axis=0, keepdims=True), halves, sign, book)

    def _misfit(self, name: str, x: Floats) -> Floats:
        """Return the largest difference from the coarser spline near each x."""
        if self._rival is None:
            return np.zeros(x.size)

        def sizes(x: Floats) -> Floats:
            return self._own.tail(x).mean(axis=0)

        def envelope() -> Floats:
            own, rival = (getattr(each, name)(self.knots) for each in (self._own, self._rival))
            gaps = np.abs(own.mean(axis=0) - rival[0]) / sizes(self.knots)
            return ndimage.maximum_filter1d(gaps, 11)

        return np.interp(x, self.knots, self._memo(name, envelope)) * sizes(x) / 2

    def read(self, curve: Curve, x: Floats) -> Reading:
        x, own = np.clip(x, self.knots[0], self.knots[-1]), self._own
        is_own = (curve in (Curve.SF, Curve.EXCESS)) == (self._sign > 0)
        density = own.density(x)
        steepness = np.abs(density.mean(axis=0))
        if curve is Curve.DENSITY:
            rows, misfit = density, self._misfit("density", x)
            shifted = steepness * self._shift / np.ptp(self.knots)
        elif curve in (Curve.CDF, Curve.SF):
            rows, misfit = own.tail(x) if is_own else 1 - own.tail(x), self._misfit("tail", x)
            shifted = steepness * self._shift + 1e-7 * own.tail(x).mean(axis=0)  # from the roots
        else:
            rows = own.area(x) + self._memo("beyond", self._beyond)[:, None]
            rows = rows if is_own else rows + self._sign * (x - self._mean())
            misfit = self._misfit("area", x) + steepness * self._grain**2 / 8
            shifted = own.tail(x).mean(axis=0) * self._shift
        with np.errstate(invalid="ignore"):
            spread = COVERAGE * rows.std(axis=0, ddof=1)
        return Reading(rows.mean(axis=0), np.array([spread, misfit, shifted + 1e-18]))
