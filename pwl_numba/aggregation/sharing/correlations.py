"""The derivative of TVaR by every correlation of a Gaussian or t copula, from one set of draws.

Let z be the normal vector, R its matrix and a = R⁻¹z. The derivative by the correlation of i and j
is the mean of a_j times the slope of (S - VaR)⁺ in z_i, over 1 - p. So is the same with i and j
exchanged, and the two are weighted by their inverse variances.
"""

import numpy as np
from scipy import special

from pwl_numba.aggregation.methods.base import REPLICATES
from pwl_numba.aggregation.methods.lines.design import caps, products
from pwl_numba.aggregation.methods.sampled.sampler import (
    FIRST_REPLICATE,
    PILOT_DRAW,
    TailSampler,
    tvar_spectrum,
)
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.jit import Floats
from pwl_numba.core.progress import Meter
from pwl_numba.core.threads import parallel_map
from pwl_numba.simulation.tables import look_up

BUDGET = 10**9  #: values of risks
TOLERANCE = 0.02  #: of each derivative, as a share of the largest
_LEAST_SIZE = 0.1  # of TVaR less VaR; errors count against this if every derivative is smaller
_SIZE = 1 << 13  # points in one draw
#: Slopes are secants, which see through steps. This is half their width, in standard deviations of
#: one normal given the others.
_STEP = 0.04
#: The values past which one risk may be taken to decide alone, as shares of the way to VaR.
_CAPS = np.array([0.3, 0.45, 0.6, 0.75, 0.9, 1.1, 1e6])


class _Slopes:
    """Draws the terms of the two estimates."""

    def __init__(self, book: Book, var: float, tail: float, seed: int) -> None:
        self._var, self._tail = var, tail
        self._sampler = TailSampler(book, tvar_spectrum(2 * tail), [seed])
        self._sampler.prepare(_SIZE)
        assert self._sampler.root is not None
        self._inverse = np.linalg.inv(self._sampler.root).T.astype(float)
        self._steps = _STEP / np.linalg.norm(self._inverse, axis=1)
        pilot = self._sampler.draw(_SIZE, PILOT_DRAW)
        excess = (pilot.probabilities * np.maximum(pilot.totals - var, 0)).sum() / tail
        self.excess = max(float(excess), 0.01 * book.spread)  #: roughly TVaR less VaR
        candidates = np.array([caps(book, var, 1, share) for share in _CAPS])
        slopes, a = self._terms(PILOT_DRAW, candidates[:, None])
        best = np.square(slopes).sum(axis=1).argmin(axis=0)
        self._caps = candidates[best, range(book.dim)]
        slopes = np.take_along_axis(slopes, best[None, None], axis=0)[0]
        variances = products(np.square(slopes).T, np.square(a).T) + 1e-300
        self._weights = variances.T / (variances + variances.T)

    def _terms(self, number: int, own_caps: Floats) -> tuple[Floats, Floats]:
        """Return the weighted slopes and the vector a at each point of a draw.

        The slope of (X_i - cap)⁺ is subtracted. Its product with a_j has mean 0 for j ≠ i, so this
        only reduces the variance.
        """
        points = self._sampler.draw(_SIZE, number)
        moves = points.scales * self._steps
        up, down = (look_up(self._sampler.tables, points.scores + way * moves) for way in (1, -1))
        # Each risk takes the sum past VaR once it is above this value.
        starts = points.values + (self._var - points.totals[:, None])
        rises = np.clip(own_caps, down, up) - np.clip(starts, down, up)
        factors = points.probabilities[:, None] / (2 * self._tail * self._steps)
        return rises * factors, products(points.inputs[:, 1:], self._inverse)

    def estimate(self, number: int) -> Floats:
        """Return the derivatives from one draw."""
        slopes, a = self._terms(FIRST_REPLICATE + number, self._caps)
        one_way = self._weights * products(slopes.T, a.T)
        np.fill_diagonal(one_way, 0)
        return one_way + one_way.T


def derivatives(
    book: Book, var: float, p: float, seed: int, meter: Meter
) -> tuple[Floats, Floats, float]:
    """Return the derivatives, their errors, and the worst error over the largest derivative."""
    slopes, cost = _Slopes(book, var, 1 - p, seed), 3 * _SIZE * book.dim
    # A secant is a slope that is smoothed over its width.
    bias = (_STEP * (abs(special.ndtri(p)) + 1)) ** 2 / 6
    sums, squares, count = np.zeros((book.dim, book.dim)), np.zeros((book.dim, book.dim)), 0
    while True:
        for each in parallel_map(slopes.estimate, range(count, count + 2 * REPLICATES)):
            sums, squares, count = sums + each, squares + each**2, count + 1
        meter.spend(2 * REPLICATES * cost)
        values = sums / count
        variances = np.maximum(squares / count - values**2, 0) / (count - 1)
        errors = special.stdtrit(count - 1, 0.99) * np.sqrt(variances) + bias * np.abs(values)
        relative = float(errors.max() / max(np.abs(values).max(), _LEAST_SIZE * slopes.excess))
        if relative <= TOLERANCE or meter.spent >= meter.budget:
            return values, errors, relative
