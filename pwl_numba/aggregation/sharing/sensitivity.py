"""What each correlation does to TVaR."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pwl_numba.core import checks, text_tables
from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions import bars

_MOST_PRINTED = 10
_CHANGE = 0.1  # of a correlation, for the effect that is shown beside each derivative


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The derivative of TVaR by each correlation, from `RiskSum.correlation_sensitivity`.

    Attributes
    ----------
    p : float
        The level of TVaR.
    names : tuple
        The risks' names, or their positions.
    values, errors : ndarray
        Symmetric matrices, with 0 on the diagonal. A pair's two entries of the correlation matrix
        move together. The errors are estimates.
    converged : bool
        Whether each error is within 2% of the largest derivative.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> total = pwl.RiskSum([stats.norm(), stats.norm()], pwl.copulas.Gaussian(0.5))
    >>> total.correlation_sensitivity(0.99).values.round(1)
    array([[0. , 1.5],
           [1.5, 0. ]])
    """

    p: float
    names: tuple[Any, ...]
    values: Floats
    errors: Floats
    converged: bool

    @property
    def labels(self) -> tuple[Any, ...]:
        """The same as `names`, under the name that a copula's matrix has for them."""
        return self.names

    def _pairs(self) -> list[tuple[int, int]]:
        """Return each pair once, the largest derivative first."""
        rows, columns = np.triu_indices(len(self.names), 1)
        order = np.argsort(-np.abs(self.values[rows, columns]), kind="stable")
        return list(zip(rows[order].tolist(), columns[order].tolist(), strict=True))

    def _name(self, pair: tuple[int, int]) -> str:
        return f"{self.names[pair[0]]} and {self.names[pair[1]]}"

    def _rows(self) -> list[list[str]]:
        pairs, plain = self._pairs(), bars.PlainNumbers(float(np.abs(self.values).max()), 3)
        rows = [[f"TVaR({self.p:g})", "derivative", "error", f"effect of +{_CHANGE:g}"]]
        for pair in pairs[:_MOST_PRINTED]:
            value, error = self.values[pair], plain.error(self.errors[pair])
            rows.append([self._name(pair), plain(value), error, plain(_CHANGE * value)])
        if rest := pairs[_MOST_PRINTED:]:
            value = sum(self.values[pair] for pair in rest)
            rows.append([f"{len(rest)} others together", plain(value), "", plain(_CHANGE * value)])
        return rows

    def __repr__(self) -> str:
        return text_tables.as_text(self._rows())

    def _repr_html_(self) -> str:
        return text_tables.as_html(self._rows())

    def to_frame(self) -> Any:
        """Return a pandas data frame with a row for each pair, the largest derivative first.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([stats.norm()] * 3, pwl.copulas.Gaussian(0.5))
        >>> total.correlation_sensitivity(0.99).to_frame().shape
        (3, 2)
        """
        pandas, pairs = require("pandas", "tables"), self._pairs()
        index = pandas.MultiIndex.from_tuples([(self.names[i], self.names[j]) for i, j in pairs])
        rows = [(self.values[pair], self.errors[pair]) for pair in pairs]
        return pandas.DataFrame(rows, index, ["derivative", "error"])

    def plot(self, ax: Any = None, *, pairs: int = 15) -> Any:
        """Draw the effect of 0.1 more correlation for the `pairs` that matter most.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([stats.norm()] * 3, pwl.copulas.Gaussian(0.5))
        >>> len(total.correlation_sensitivity(0.99).plot().patches)
        3
        """
        shown = self._pairs()[: checks.as_count(pairs, "pairs", 1)]
        values, errors = (
            _CHANGE * each[tuple(np.transpose(shown))] for each in (self.values, self.errors)
        )
        ax = bars.labelled_rows(ax, list(map(self._name, shown)))
        drawn = ax.barh(range(len(shown)), values, 0.6, xerr=errors)
        plain = bars.PlainNumbers(float(np.abs(values).max()), 3)
        ax.bar_label(drawn, list(map(plain, values)), padding=3)
        ax.set_xlabel(f"change in TVaR({self.p:g}) for {_CHANGE:g} more correlation")
        return ax
