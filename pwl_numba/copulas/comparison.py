"""Families of copulas side by side, each fitted to one table."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.copulas.base import Copula
from pwl_numba.copulas.likelihood import Counts
from pwl_numba.core import text_tables
from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public

_DRAWN = 3  # families


class Fitted(NamedTuple):
    """A family's best member."""

    family: str
    copula: Copula
    log_likelihood: float
    score: float


def _parameters(copula: Any) -> str:
    copula = getattr(copula, "copula", copula)
    if hasattr(copula, "theta"):
        return f"theta {copula.theta:.4g}"
    return "a matrix" * hasattr(copula, "corr") + (
        f", df {copula.df:.3g}" if hasattr(copula, "df") else ""
    )


def _together(cdf: Floats, u: Floats) -> Floats:
    """Return the chance that a second risk is in a tail if a first is, from the cdf at (u, u)."""
    return np.where(u < 0.5, cdf / u, (1 - 2 * u + cdf) / (1 - u))


@public("pwl_numba.copulas")
class Comparison:
    """The families that `compare` fitted, from the best down.

    The log-likelihood is that of pairs of columns, scaled so that each column counts once. It is 0
    for independence. The score takes off half the logarithm of the rows for each parameter.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> found = copulas.compare(copulas.Gumbel(2).rvs(3000, random_state=0))
    >>> type(found.best).__name__, type(found.copulas["Survival Clayton"]).__name__
    ('Gumbel', 'Survival')
    """

    def __init__(
        self, fits: list[Fitted], counts: list[Counts], pairs: list[tuple[int, int]]
    ) -> None:
        self._fits, self._counts, self._pairs = fits, counts, pairs

    @property
    def best(self) -> Copula:
        """The copula with the highest score."""
        return self._fits[0].copula

    @property
    def copulas(self) -> dict[str, Copula]:
        """Each family's fitted copula, by name."""
        return {each.family: each.copula for each in self._fits}

    def to_frame(self) -> Any:
        """Return a pandas data frame with a row for each family.

        Examples
        --------
        >>> from pwl_numba import copulas
        >>> list(copulas.compare(copulas.Gumbel(2).rvs(100, random_state=0)).to_frame())
        ['copula', 'log_likelihood', 'score']
        """
        return require("pandas", "tables").DataFrame(self._fits).set_index("family")

    def _rows(self) -> list[list[str]]:
        rows = [
            [name, _parameters(c), f"{gain:.1f}", f"{score:.1f}"]
            for name, c, gain, score in self._fits
        ]
        return [["family", "parameters", "log-likelihood", "score"], *rows]

    def __repr__(self) -> str:
        return text_tables.as_text(self._rows())

    def _repr_html_(self) -> str:
        return text_tables.as_html(self._rows())

    def _observed(self, u: Floats) -> Floats:
        """Return `_together` of the data, over the pairs in which no tie hides the level."""
        rows = []
        for first, second, counts in self._counts:
            cdf = np.pad(counts.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0))) / counts.sum()
            i, j = (np.abs(edges - u[:, None]).argmin(axis=1) for edges in (first, second))
            a, b, tail = first[i], second[j], np.minimum(u, 1 - u)
            joint = np.where(u < 0.5, cdf[i, j], 1 - a - b + cdf[i, j])
            size = np.sqrt(np.where(u < 0.5, a * b, (1 - a) * (1 - b)))
            is_near = np.maximum(np.abs(a - u), np.abs(b - u)) < 0.3 * tail
            rows.append([np.where(is_near, joint / (size + 1e-300), 0), is_near])
        total, count = np.sum(rows, axis=0)
        return np.divide(total, count, out=np.full(u.size, np.nan), where=count > 0)

    def _in_tail_together(self, copula: Any, u: Floats) -> Floats:
        """Return `_together` under a fitted copula, over the same pairs."""
        twins = [copula]
        if hasattr(copula, "corr"):
            twins = [dataclasses.replace(copula, corr=copula.corr[a][b]) for a, b in self._pairs]
        return _together(np.mean([each.cdf(np.column_stack((u, u))) for each in twins], axis=0), u)

    def plot(self, ax: Any = None) -> Any:
        """Draw the tail dependence of the data and of the best three families; return the axes.

        Each curve is the chance that a second line is beyond a level, given that a first is. It is
        averaged over pairs of lines.

        Examples
        --------
        >>> from pwl_numba import copulas
        >>> copulas.compare(copulas.Gumbel(2).rvs(500, random_state=0)).plot().get_xlabel()
        'level'
        """
        if ax is None:
            _, ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")
        tails = np.geomspace(min(20 / self._counts[0].counts.sum(), 0.2), 0.5, 12)
        u = np.append(tails, 1 - tails[-2::-1])
        ax.plot(u, self._observed(u), "o", color="0.3", markersize=4, label="data")
        for name, copula, *_ in self._fits[:_DRAWN]:
            ax.plot(u, self._in_tail_together(copula, u), label=name)
        ax.set(
            xscale="logit",
            xlabel="level",
            ylabel="chance of a second line in the same tail",
            ylim=(0, 1),
        )
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
        return ax
