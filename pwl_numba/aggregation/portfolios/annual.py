"""Claims of which some layers have annual terms."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pwl_numba.aggregation.portfolios.base import Portfolio, ValueGrid, common_unit
from pwl_numba.aggregation.portfolios.claims import Claims
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import SCORES, TailError, Unknown
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.transforms.bands import Bands

#: The remedy for a total that cannot be computed.
BY_SIMULATION = "simulate it, with the cession's simulate"
_FAR_SCORE = 7  # the normal score beyond which a light tail adds nothing to the variance


class AnnualLayer(NamedTuple):
    """A layer of each claim, of whose total for the year a function is counted."""

    attachment: float
    limit: float
    annual: Ramp  #: that function
    #: Only claims above this count. It is the attachment, unless the layer has a franchise.
    threshold: float

    @property
    def top(self) -> float:
        """The size above which a claim uses the whole limit."""
        return max(self.attachment + self.limit, self.threshold)

    @property
    def of_claim(self) -> Bands:
        """A claim's loss to the layer."""
        ramp = Ramp.layer(self.attachment, self.limit)
        if self.threshold == self.attachment:
            return Bands((), (ramp,))
        return Bands((self.threshold,), (Ramp.line(0.0, 0.0), ramp))


class LayeredClaims(Portfolio):
    """The total of a function of each claim, plus a function of each layer's total.

    Parameters
    ----------
    each : Bands
        The first function. It is straight within each layer.
    layers : list of AnnualLayer
        In increasing order, and not overlapping.
    annual_mean : callable
        Returns the mean that the layers add, and its error.
    """

    def __init__(
        self,
        gross: Claims,
        each: Bands,
        layers: list[AnnualLayer],
        annual_mean: Callable[[], tuple[float, float]],
    ) -> None:
        self.gross, self.each, self.layers, self._annual_mean = gross, each, layers, annual_mean
        self.kept = Claims(gross.count, each.marginal([gross.claim]))
        self.count, self.claim, self.is_estimate = gross.count, self.kept.claim, gross.is_estimate
        self._totals = [
            (Claims(self.count, layer.of_claim.marginal([gross.claim])), layer.annual)
            for layer in layers
        ]
        annual_ends = np.sum([ramp(np.array(total.ends)) for total, ramp in self._totals], axis=0)
        self.ends = tuple((self.kept.ends + annual_ends).tolist())

    @property
    def least(self) -> tuple[float, float]:
        """See `Claims.least`."""
        return self.kept.least

    @cached_property
    def rough(self) -> Floats:
        """A guess at the quantiles at `SCORES`."""
        kept, annual = self.kept.rough, sum(ramp(total.rough) for total, ramp in self._totals)
        return np.maximum(kept, np.minimum(kept, kept[kept.size // 2]) + annual)

    @property
    def likely_ends(self) -> tuple[float, float]:
        is_bounded = all(term.claim.upper < math.inf for term in self._unbounded_terms)
        far = float(np.interp(_FAR_SCORE, SCORES, self.rough)) if is_bounded else math.inf
        return max(self.ends[0], self.least[1]), min(self.ends[1], far)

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
    def annual_mean(self) -> tuple[float, float]:
        """The mean that the layers add, and its error."""
        return self._annual_mean()

    @property
    def mean(self) -> float:
        return self.kept.mean + self.annual_mean[0]

    @property
    def _unbounded_terms(self) -> list[Claims]:
        return [self.kept, *(total for total, ramp in self._totals if ramp.slopes[-1])]

    def tail_index(self, upper: bool) -> float:
        return min(term.tail_index(upper) for term in self._unbounded_terms)

    def infinite_tail(self, upper: bool) -> bool:
        return any(term.infinite_tail(upper) for term in self._unbounded_terms)

    @cached_property
    def _steepest(self) -> float:
        """The most that the total can move, for each unit by which one claim does."""
        slopes = [max(ramp.slopes) for ramp in self.each.ramps]
        for layer in self.layers:
            own = self.each.above(layer.threshold).slope(np.array(layer.threshold))
            slopes.append(float(own) + max(layer.annual.slopes))
        return max(slopes)

    @property
    def bound(self) -> ErrorBound:
        own = self.gross.bound
        has_jumps = self.each.thresholds or any(k.threshold > k.attachment for k in self.layers)
        return own.lost() if has_jumps else own.without_order().scaled(self._steepest)

    def error(self, q: Floats, upper: bool) -> TailError:
        return self.gross.error(q, upper).scaled(self._steepest)

    def unknown(self, upper: bool) -> list[Unknown]:
        return [each for term in self._unbounded_terms for each in term.unknown(upper)]
