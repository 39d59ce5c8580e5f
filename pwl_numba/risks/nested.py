"""A sum or a compound loss as one risk of another sum: tabulated once, with its error kept."""

from typing import TYPE_CHECKING

import numpy as np

from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.risks.base import Marginal
from pwl_numba.risks.discrete import Steps
from pwl_numba.risks.linear import Linear

if TYPE_CHECKING:
    from pwl_numba.aggregation.estimated import Estimated


class Nested(Linear):
    """A fine table of an estimated distribution."""

    def __init__(self, source: "Estimated", name: str, rtol: float) -> None:
        self._found = found = source._fine_table(rtol)
        super().__init__(found.dist, name)
        self.source, self.noise = source, found.tails
        self.lower, self.upper = source.support()

    def shift(self, q: Floats, upper: bool) -> Floats:
        """See `Marginal.shift`. A total's tail reaches into a risk's to about ``q / 10``."""
        levels, errors = self._found.errors[upper]
        return errors[np.minimum(np.searchsorted(-levels, -q / 10), levels.size - 1)]

    def excess(self, x: Floats, upper: bool) -> Floats:
        """See `Marginal.excess`."""
        return super().excess(x, upper) + (np.inf if self.infinite_tail(upper) else 0)

    def infinite_tail(self, upper: bool) -> bool:
        """See `Marginal.infinite_tail`."""
        return self.source._is_infinite(upper)

    @cached_property
    def breaks(self) -> Floats:
        """The atoms and the ends of gaps. The table's other kinks are far below its accuracy."""
        x, y = self._table.x, self._table.y
        slopes = np.diff(y) / np.maximum(np.diff(x), 1e-12 * self.spread + 1e-300)
        sharp = np.maximum(slopes[1:], slopes[:-1]) > 1.5 * np.minimum(slopes[1:], slopes[:-1])
        return np.unique(np.concatenate((x[[0, -1]], x[1:-1][sharp])))


def nested(source: "Estimated", name: str, rtol: float) -> Marginal:
    """Return the marginal for an estimated distribution, fine enough for a total's `rtol`."""
    if (found := source._grid_table(rtol)) is None:
        return Nested(source, name, rtol)
    risk = Steps(source, name, found[0], source.support())
    risk.noise = found[1]
    return risk
