"""Share a sum's TVaR among its risks."""

import html
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwl_numba.aggregation.book import Book
from pwl_numba.aggregation.estimate import Risk, warn
from pwl_numba.aggregation.methods.base import Method, TailMoments
from pwl_numba.aggregation.methods.table import Methods
from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.naming import public

#: A share may be off by this many times `rtol` of the total. It has no second-order cancellation,
#: as TVaR has, so the same digits would cost a hundred times the work.
_LOOSER = 10


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """Each risk's Euler share of a sum's TVaR: its mean over the sum's tail.

    Attributes
    ----------
    p : float
        The level.
    names : tuple
        The risks' names, or their positions.
    shares, errors : ndarray
        The shares, which add up to `total`, and estimates of their absolute errors.
    standalone : ndarray
        Each risk's own TVaR.
    total : float
        The sum's TVaR.
    converged : bool
        Whether each error is within ten times `rtol` of the total.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> risks = {"fire": stats.gamma(1), "motor": stats.gamma(3)}
    >>> pwl.RiskSum(risks, pwl.copulas.Independence()).allocate(0.99).shares.round(3)
    array([2.841, 8.523])
    """

    p: float
    names: tuple[Any, ...]
    shares: Floats
    errors: Floats
    standalone: Floats
    total: float
    converged: bool

    @property
    def diversification(self) -> float:
        """The stand-alone TVaRs' total, less the sum's."""
        return math.fsum(self.standalone) - self.total

    def _columns(self) -> dict[str, Floats]:
        benefit = self.standalone - self.shares
        return {
            "share": self.shares,
            "error": self.errors,
            "standalone": self.standalone,
            "diversification": benefit,
        }

    def _rows(self) -> list[list[str]]:
        columns = self._columns()
        rows = [[f"TVaR({self.p:g})", *columns]]
        for name, *cells in zip(self.names, *columns.values(), strict=True):
            rows.append([str(name), *map(format, cells, (".6g", ".1e", ".6g", ".6g"))])
        sums = self.total, self.total + self.diversification, self.diversification
        return [*rows, ["total", f"{sums[0]:.6g}", "", f"{sums[1]:.6g}", f"{sums[2]:.6g}"]]

    def __repr__(self) -> str:
        rows = self._rows()
        first, *widths = (max(map(len, column)) + 2 for column in zip(*rows, strict=True))
        return "\n".join(
            name.ljust(first) + "".join(map(str.rjust, cells, widths)) for name, *cells in rows
        )

    def _repr_html_(self) -> str:
        cells = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in self._rows())
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"

    def to_frame(self) -> Any:
        """Return a pandas data frame with a row for each risk.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> coin = pwl.PiecewiseLinear.from_sample([0, 1])
        >>> pwl.RiskSum([coin] * 2, pwl.copulas.Independence()).allocate(0.5).to_frame().shape
        (2, 4)
        """
        return require("pandas", "tables").DataFrame(self._columns(), list(self.names))

    def plot(self, ax: Any = None) -> Any:
        """Draw each share in front of the risk's stand-alone TVaR, and return the axes.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> coin = pwl.PiecewiseLinear.from_sample([0, 1])
        >>> pwl.RiskSum([coin] * 2, pwl.copulas.Independence()).allocate(0.5).plot().get_xlabel()
        'TVaR(0.5)'
        """
        if ax is None:
            size = (6.4, min(1.6 + 0.35 * len(self.names), 40))
            _, ax = require("matplotlib.pyplot", "plot").subplots(
                figsize=size, layout="constrained"
            )
        places = np.arange(len(self.names))
        ax.barh(places, self.standalone, 0.8, color="0.82", label="stand-alone")
        ax.barh(places, self.shares, 0.5, xerr=self.errors, label="share of the total")
        ax.set_yticks(places, list(map(str, self.names)), parse_math=False)
        ax.set(xlabel=f"TVaR({self.p:g})", ylim=(places.size - 0.5, -0.5))
        ax.legend()
        return ax


def _shares(found: TailMoments, tail: float, var: float) -> Floats:
    """Take so much of what lies between the two thresholds that the tail has its probability.

    An atom at VaR is thus shared pro rata.
    """
    (more, less), (inner, outer) = found
    if more - less > 1e-13 * tail:
        return (outer + (tail - less) / (more - less) * (inner - outer)) / tail
    return outer * (1 + (tail - less) * var / (outer.sum() or math.inf)) / tail


def _tail_shares(
    book: Book, method: Method, p: float, risk: Risk, allowed: float
) -> tuple[Floats, Floats]:
    """Return the shares and the method's error in them."""
    var, errors, size = risk.value_at_risk, np.zeros(book.dim), max(abs(risk.tvar), book.spread)
    reach = 2 * risk.value_at_risk_error + (book.grid.unit / 2 if book.grid else 1e-9 * size)
    for effort in itertools.count():
        if (found := method.tail_moments(var + np.array([-reach, reach]), effort)) is None:
            break
        shares, *others = (_shares(each, 1 - p, var) for each in found)
        if others:
            errors = np.sqrt(np.square(np.subtract(others, shares)).mean(axis=0))
        if errors.max() <= allowed / 2:
            break
    return shares, errors


def allocate(
    inputs: Callable[[int], tuple[Book, Methods]],
    names: tuple[Any, ...],
    p: float,
    risk: Risk,
    rtol: float,
) -> Allocation:
    """Return the allocation, given the sum's VaR and TVaR at a level below 1."""
    book, methods = inputs(0)
    size = max(abs(risk.tvar), book.spread)
    shares = standalone = np.array([each.tail_mean(p, True) for each in book.risks])
    errors = np.zeros(book.dim)
    if p > 0:
        shares, errors = _tail_shares(book, methods.first, p, risk, _LOOSER * rtol * size)
    # The total is known better than the shares, so those that are least sure make up the
    # difference.
    doubts = errors + 1e-9 * size
    change = (risk.tvar - math.fsum(shares)) * doubts / doubts.sum()
    shift, relative = np.hstack([each.error(np.array([(1 - p) / 10]), True) for each in book.risks])
    errors = errors + np.abs(change) + shift + relative * np.abs(shares) + 1e-9 * size
    if not (converged := bool(errors.max() <= _LOOSER * rtol * size)):
        warn("a share", errors.max() / size / _LOOSER, rtol)
    return Allocation(
        p, names, frozen(shares + change), frozen(errors), frozen(standalone), risk.tvar, converged
    )
