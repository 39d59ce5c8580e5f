"""Claims net of layers that have annual terms."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pwl_numba.aggregation.portfolios.base import Portfolio, ValueGrid, common_unit
from pwl_numba.aggregation.portfolios.claims import Claims
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import TailError, Unknown
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.marginals.mapped import Mapped, Ramp

#: The remedy for a total that cannot be computed.
BY_SIMULATION = "simulate the years and use apply_to_events"


class AnnualLayer(NamedTuple):
    """A layer of each claim, of whose total over the year a part falls back to the insurer."""

    attachment: float
    limit: float
    unpaid: Ramp  #: that part, as a function of the total


class NetClaims(Portfolio):
    """The total of what is kept of each claim, plus what annual terms leave unpaid.

    Parameters
    ----------
    kept : Ramp
        What the insurer would keep of a claim if there were no annual terms. It is straight within
        each layer.
    layers : list of AnnualLayer
        In increasing order, and not overlapping.
    unpaid : callable
        Returns the mean of all that is left unpaid, and its error.
    """

    def __init__(
        self,
        gross: Claims,
        kept: Ramp,
        layers: list[AnnualLayer],
        unpaid: Callable[[], tuple[float, float]],
    ) -> None:
        self.gross, self.ramp, self.layers, self._unpaid = gross, kept, layers, unpaid
        self.kept = Claims(gross.count, Mapped(gross.claim, kept))
        self.count, self.claim, self.is_estimate = gross.count, self.kept.claim, gross.is_estimate
        totals = [Claims(self.count, Mapped(gross.claim, Ramp.layer(*k[:2]))) for k in layers]
        self._totals = list(zip(totals, (layer.unpaid for layer in layers), strict=True))
        unpaid_ends = np.sum([ramp(np.array(total.ends)) for total, ramp in self._totals], axis=0)
        self.ends = tuple((self.kept.ends + unpaid_ends).tolist())

    @property
    def least(self) -> tuple[float, float]:
        """See `Claims.least`."""
        return self.kept.least

    @cached_property
    def rough(self) -> Floats:
        """A guess at the quantiles at `SCORES`."""
        kept, unpaid = self.kept.rough, sum(ramp(total.rough) for total, ramp in self._totals)
        return np.maximum(kept, np.minimum(kept, kept[kept.size // 2]) + unpaid)

    @cached_property
    def spread(self) -> float:
        if self.claim.upper > self.claim.lower:
            return self.kept.spread
        return min(self.gross.spread, self.ends[1] - self.ends[0]) or 1.0

    @cached_property
    def grid(self) -> ValueGrid | None:
        """See `Portfolio.grid`. Its unit divides every term of which a net is a sum."""
        if not self.gross.claim.is_discrete:
            return None
        terms = [self.claim.steps]
        for total, ramp in self._totals:
            amounts = np.append(total.claim.steps, ramp.knots)
            terms += [np.array(ramp.values), np.outer(ramp.slopes, amounts).ravel()]
        unit = common_unit(np.abs(np.concatenate(terms)))
        return ValueGrid(0.0, unit) if unit else None

    @cached_property
    def unpaid(self) -> tuple[float, float]:
        """The mean that annual terms leave unpaid, and its error."""
        return self._unpaid()

    @property
    def mean(self) -> float:
        return self.kept.mean + self.unpaid[0]

    def tail_index(self, upper: bool) -> float:
        return self.kept.tail_index(upper)

    def infinite_tail(self, upper: bool) -> bool:
        return self.kept.infinite_tail(upper) or bool(upper and self.unpaid[0] == math.inf)

    @property
    def bound(self) -> ErrorBound:
        """See `Portfolio.bound`. No claim moves the net by more than it moves itself."""
        return self.gross.bound.without_order()

    def error(self, q: Floats, upper: bool) -> TailError:
        return self.gross.error(q, upper)

    def unknown(self, upper: bool) -> list[Unknown]:
        return self.kept.unknown(upper)
