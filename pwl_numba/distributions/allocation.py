"""Each risk's share of a total's TVaR or price."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pwl_numba.core import checks, text_tables
from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions.distortions import Distortion
from pwl_numba.distributions.spectral import Blend, distortion_of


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
    """Each risk's Euler share of a total's TVaR or price.

    A share of TVaR is the risk's mean over the total's tail. Under a distortion, each outcome has
    the weight that the distortion gives to its total.

    Attributes
    ----------
    p : float
        The level; NaN for a distortion.
    names : tuple
        The risks' names, or their positions.
    shares, errors : ndarray
        The shares, which add up to `total`, and their absolute errors. Those are estimated for a
        `RiskSum`, and proven for a `JointTable`.
    standalone : ndarray
        Each risk's own TVaR or price.
    total : float
        That of the total.
    converged : bool
        For a sum, whether each error is within ten times `rtol` of the total.
    distortion : Distortion or None
        The distortion, unless TVaR is shared.
    groups : Allocation or None
        The same for the groups of a `JointTable`. They may overlap, and need not add up.
    is_whole : bool
        Whether the shares add up to the total; False for groups.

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

    @property
    def _title(self) -> str:
        return repr(self.distortion) if self.distortion else f"TVaR({self.p:g})"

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
        rows = [[self._title, *columns]]
        for name, *cells in zip(self.names, *columns.values(), strict=True):
            rows.append([str(name), *map(format, cells, (".6g", ".1e", ".6g", ".6g"))])
        sums = self.total, self.total + self.diversification, self.diversification
        last = ["total", f"{sums[0]:.6g}", "", f"{sums[1]:.6g}", f"{sums[2]:.6g}"]
        return rows + [last] * self.is_whole + (self.groups._rows()[1:] if self.groups else [])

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
        ax.set(xlabel=self._title, ylim=(places.size - 0.5, -0.5))
        ax.legend()
        return ax
