"""Each risk's share of a total's TVaR, VaR or price."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwl_numba.core import checks, text_tables
from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions import bars
from pwl_numba.distributions.distortions import Distortion
from pwl_numba.distributions.spectral import Blend, distortion_of

_INDENT = "  "
_MOST_DRAWN = 20


def as_measure(p: Any) -> float | Distortion:
    """Return what is to be shared: the level of a TVaR, or another distortion."""
    if isinstance(p, Mapping) or callable(p):
        distortion = distortion_of(p)
        if isinstance(distortion, Blend) and distortion.weights[distortion.levels == 1].any():
            raise ValueError("each level must be below 1, so that there is a tail to share")
        return distortion if distortion._level is None else distortion._level
    if (level := float(checks.as_levels(checks.as_number(p, "p")))) == 1:
        raise ValueError("p must be below 1, so that there is a tail to share")
    return level


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """Each risk's Euler share of a total's TVaR, VaR or price.

    A share of TVaR is the risk's mean over the total's tail. A share of VaR is its mean over the
    years whose total is VaR. Under a distortion, each outcome has the weight that the distortion
    gives to its total.

    Attributes
    ----------
    p : float
        The level; NaN for a distortion.
    names : tuple
        The risks' names, or their positions. Leaves have their paths, such as "buildings/fire".
    shares, errors : ndarray
        The shares, which add up to `total`, and their absolute errors. Those are estimated for a
        `RiskSum`, and proven for a `JointTable`.
    standalone : ndarray
        Each risk's own TVaR, VaR or price.
    total : float
        That of the total.
    converged : bool
        For a sum, whether each error is within ten times `rtol` of the total.
    distortion : Distortion or None
        The distortion, unless TVaR or VaR is shared.
    groups : Allocation or None
        The same for the groups of a `JointTable`, or for the inner sums of a tree. They may
        overlap, and need not add up.
    is_whole : bool
        Whether the shares add up to the total; False for groups.
    measure : str
        "tvar", "var" or "price".
    less_mean : bool
        Whether its own mean was taken off each figure.
    paths : tuple
        For the leaves of a tree, the names that lead to each.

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
    distortion: Distortion | None = None
    groups: "Allocation | None" = None
    is_whole: bool = True
    measure: str = "tvar"
    less_mean: bool = False
    paths: tuple[tuple[Any, ...], ...] = ()

    @property
    def _title(self) -> str:
        name = {"var": "VaR"}.get(self.measure, "TVaR")
        title = repr(self.distortion) if self.distortion else f"{name}({self.p:g})"
        return f"{title} less the mean" if self.less_mean else title

    @property
    def diversification(self) -> float:
        """The total of the stand-alone figures, less that of the sum.

        For groups it is the stand-alone figures less the groups' own shares.
        """
        return math.fsum(self.standalone) - (
            self.total if self.is_whole else math.fsum(self.shares)
        )

    @property
    def _plain(self) -> bars.PlainNumbers:
        return bars.PlainNumbers(max(abs(self.total), float(np.abs(self.standalone).max())), 5)

    def _columns(self) -> dict[str, Floats]:
        benefit = self.standalone - self.shares
        return {
            "share": self.shares,
            "error": self.errors,
            "standalone": self.standalone,
            "diversification": benefit,
        }

    def _row(self, k: int, label: str, plain: bars.PlainNumbers) -> list[str]:
        share, alone = self.shares[k], self.standalone[k]
        return [
            label,
            plain(share),
            plain.error(self.errors[k]),
            plain(alone),
            plain(alone - share),
        ]

    def _rows(self) -> list[list[str]]:
        """Return a row for each risk, below those of the sums that it is in."""
        rows, plain, groups = [[self._title, *self._columns()]], self._plain, self.groups
        unseen = {path: k for k, path in enumerate(groups.paths)} if groups else {}
        for k, path in enumerate(self.paths or [(name,) for name in self.names]):
            for depth, name in enumerate(path[:-1]):
                if groups and (place := unseen.pop(path[: depth + 1], None)) is not None:
                    rows.append(groups._row(place, f"{_INDENT * depth}{name}", plain))
            rows.append(self._row(k, f"{_INDENT * (len(path) - 1)}{path[-1]}", plain))
        if self.is_whole:
            sums = plain(math.fsum(self.standalone)), plain(self.diversification)
            rows.append(["total", plain(self.total), "", *sums])
        if groups and not self.paths:
            rows += [groups._row(k, str(name), plain) for k, name in enumerate(groups.names)]
        return rows

    def __repr__(self) -> str:
        return text_tables.as_text(self._rows())

    def _repr_html_(self) -> str:
        return text_tables.as_html(self._rows())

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

    def _largest(self, sizes: Floats) -> tuple[list[str], Floats]:
        """Return the names by falling size, and rows of shares, errors and stand-alone figures.

        Risks beyond the most that are drawn count as one.
        """
        order = np.argsort(-sizes, kind="stable")
        drawn = _MOST_DRAWN if order.size > _MOST_DRAWN + 1 else order.size  # never "1 others"
        own, rest = order[:drawn], order[drawn:]
        rows = np.array([self.shares, self.errors, self.standalone])
        names = [str(self.names[k]) for k in own]
        if not rest.size:
            return names, rows[:, own]
        return [*names, f"{rest.size} others"], np.column_stack(
            (rows[:, own], rows[:, rest].sum(1))
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw each share above the risk's stand-alone figure, the largest first.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> coin = pwl.PiecewiseLinear.from_sample([0, 1])
        >>> pwl.RiskSum([coin] * 2, pwl.copulas.Independence()).allocate(0.5).plot().get_xlabel()
        'TVaR(0.5)'
        """
        names, (shares, errors, alone) = self._largest(self.shares)
        ax, places = bars.labelled_rows(ax, names), np.arange(len(names))
        plain = bars.PlainNumbers(float(np.abs([shares, alone]).max()), 3)
        own = ax.barh(places - 0.17, shares, 0.5, xerr=errors, label="share of the total")
        behind = ax.barh(places + 0.25, alone, 0.3, color="0.8", label="stand-alone")
        ax.bar_label(own, list(map(plain, shares)), padding=3)
        ax.bar_label(behind, list(map(plain, alone)), padding=3, color="0.4", fontsize="x-small")
        ax.set_xlabel(self._title)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
        return ax

    def plot_waterfall(self, ax: Any = None) -> Any:
        """Draw the way from the stand-alone figures, through diversification, to the total.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> coin = pwl.PiecewiseLinear.from_sample([0, 1])
        >>> shares = pwl.RiskSum([coin] * 2, pwl.copulas.Independence()).allocate(0.5)
        >>> [label.get_text() for label in shares.plot_waterfall().get_yticklabels()]
        ['0', '1', 'sum of stand-alone', 'diversification', 'total']
        """
        if not self.is_whole:
            raise ValueError("groups need not add up to the total, so they have no waterfall")
        names, (*_, alone) = self._largest(self.standalone)
        undiversified = math.fsum(alone)
        ax = bars.labelled_rows(ax, [*names, "sum of stand-alone", "diversification", "total"])
        values = np.append(alone, [undiversified, -self.diversification, self.total])
        starts = np.append(np.cumsum(alone) - alone, [0, undiversified, 0])
        colours = ["0.75"] * len(names) + ["0.5", "tab:green", "tab:blue"]
        lefts = np.minimum(starts, starts + values)
        drawn = ax.barh(range(values.size), np.abs(values), 0.7, left=lefts, color=colours)
        plain = bars.PlainNumbers(float(np.abs(values).max()), 4)
        ax.bar_label(drawn, list(map(plain, values)), padding=3)
        ax.set_xlabel(self._title)
        return ax
