"""The pseudo-likelihood of pairs of columns, from counts of their ranks in a grid.

A cell's probability comes from the copula's cdf. No edge of the grid cuts through equal values, so
ties cause no bias: a line that is mostly zero only says that its rank is in the lowest cell.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pwl_numba.copulas.base import Copula
from pwl_numba.copulas.ranks import Ranked
from pwl_numba.copulas.special import t_cdf, t_ppf
from pwl_numba.core.jit import Floats, Ints

_MOST_CELLS = 56  # along one side
_LEAST = 1e-13  # of a cell's probability, below which it is rounding
_NODES = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)
_SCORES = special.ndtr(np.arange(-6, 6.1, 0.25))


def binned(column: Ranked) -> tuple[Floats, Ints]:
    """Return the levels between a column's cells, even in the normal score, and each row's cell."""
    size = column.order.size
    reach, count = -special.ndtri(min(3 / size, 0.25)), int(np.clip(size**0.5, 4, _MOST_CELLS))
    places = column.ends.searchsorted(size * special.ndtr(np.linspace(-reach, reach, count - 1)))
    is_wide = np.diff(column.ends)[places - 1] > 1  # a tie gets both its edges
    places = np.unique(np.concatenate(([0, column.ends.size - 1], places, places - is_wide)))
    return column.ends[places] / size, places.searchsorted(column.numbers, "right") - 1


class Counts(NamedTuple):
    """The rows of one or more pairs of columns, counted in one grid."""

    first: Floats  #: the levels from 0 to 1 between the cells
    second: Floats
    counts: Floats

    @classmethod
    def of(cls, first: tuple[Floats, Ints], second: tuple[Floats, Ints]) -> "Counts":
        """Count two `binned` columns."""
        shape = first[0].size - 1, second[0].size - 1
        counts = np.bincount(first[1] * shape[1] + second[1], minlength=math.prod(shape))
        return cls(first[0], second[0], counts.reshape(shape).astype(float))

    def _gain(self, cells: Floats) -> float:
        free = np.outer(np.diff(self.first), np.diff(self.second))
        return float((self.counts * np.log(np.maximum(cells, _LEAST) / free)).sum())

    def under(self, copula: Copula) -> float:
        """Return the log-likelihood less that of independence, if the cdf is a formula."""
        cdf = copula.cdf(np.stack(np.meshgrid(self.first, self.second, indexing="ij"), axis=-1))
        return self._gain(np.diff(np.diff(cdf, axis=0), axis=1))

    def elliptical(self, corr: float, df: float) -> float:
        """Return the same for a t or Gaussian copula, by integrating one risk given the other."""
        cuts = np.union1d(self.first, _SCORES)
        x = t_ppf(cuts[:-1] + _NODES[:, None] * np.diff(cuts), df)[..., None]
        width = np.sqrt((1 - corr**2 + 1e-12) * (1 if df == math.inf else (df + x * x) / (df + 1)))
        given = t_cdf((t_ppf(self.second[1:-1], df) - corr * x) / width, df + 1).mean(axis=0)
        rows = np.diff(given, prepend=0, append=1) * np.diff(cuts)[:, None]
        return self._gain(np.add.reduceat(rows, cuts.searchsorted(self.first[:-1])))


def pooled(pairs: list[Counts]) -> list[Counts]:
    """Add up the pairs that have the same grid."""
    found: dict[tuple[bytes, bytes], Counts] = {}
    for pair in pairs:
        same = found.get(key := (pair.first.tobytes(), pair.second.tobytes()))
        found[key] = pair._replace(counts=pair.counts + same.counts) if same else pair
    return list(found.values())
