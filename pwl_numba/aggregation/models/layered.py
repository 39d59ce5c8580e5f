"""A total of claims in which some layers count through their own totals for the year."""

import math
from functools import partial
from typing import Any

import numpy as np

from pwl_numba.aggregation.methods.base import Kind, Question
from pwl_numba.aggregation.models.compound import Compound, of_each_claim
from pwl_numba.aggregation.models.fineness import Fineness
from pwl_numba.aggregation.models.sources import Effort, claim_simulator
from pwl_numba.aggregation.models.total import Total
from pwl_numba.aggregation.models.variance import variance_from_excesses
from pwl_numba.aggregation.portfolios.annual import BY_SIMULATION, AnnualLayer, LayeredClaims
from pwl_numba.core import checks
from pwl_numba.core.floats import SUM_TIE
from pwl_numba.core.naming import public
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.error_bound import times
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.transforms.bands import Bands
from pwl_numba.distributions.transforms.base import as_transform
from pwl_numba.distributions.transforms.condition import Condition
from pwl_numba.distributions.transforms.pieces import pieces_of
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.risks.adapted import mixture
from pwl_numba.simulation.simulators import LayeredYears, Simulator


def _checked_layer(attachment: Any, limit: Any, annual: Any, threshold: Any) -> AnnualLayer:
    attachment, limit = checks.as_layer(attachment, limit)
    if not 0 <= attachment <= checks.as_number(threshold, "threshold"):
        raise ValueError("a layer's attachment must be from 0 to its threshold")
    return AnnualLayer(attachment, limit, Layers(*map(tuple, annual)).monotone.ramp, threshold)


def _is_inside(x: float, layer: AnnualLayer) -> bool:
    return layer.threshold * (1 + SUM_TIE) < x < layer.top * (1 - SUM_TIE)


@public()
class LayeredTotal(Total):
    """The sum of a function of each claim, plus a function of each layer's total for the year.

    A net of treaties with annual terms has this form: what is kept of each claim, plus what each
    layer leaves unpaid. Get one from a `Cession`.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> from pwl_numba.reinsurance import ExcessOfLoss, Programme
    >>> cover = Programme({"layer": ExcessOfLoss(10, 10, reinstatements=[])})
    >>> net = cover.apply(pwl.Compound(2, 30)).net
    >>> isinstance(net, pwl.LayeredTotal), net.mean()
    (True, 50.0)
    """

    _claims: Compound
    _each: Bands
    _layers: tuple[AnnualLayer, ...]
    _description: str

    def __init__(self, claims: Compound, each: Any, layers: Any, description: str) -> None:
        each = as_transform(each)
        if not (isinstance(claims, Compound) and isinstance(each, Bands) and layers):
            raise TypeError("a LayeredTotal needs a Compound, bands for each claim, and layers")
        layers = sorted((_checked_layer(*layer) for layer in layers), key=lambda k: k.threshold)
        vars(self).update(_claims=claims, _each=each, _layers=tuple(layers), rtol=claims.rtol)
        vars(self).update(_settings=claims._settings, _description=str(description))
        for layer in layers:
            twins = [k for k in layers if (k.threshold, k.top) == (layer.threshold, layer.top)]
            if len(twins) > 1 or any(_is_inside(x, layer) for x in self._edges):
                raise ValueError(
                    f"the total cannot be computed, since another layer starts or ends inside "
                    f"{layer.limit:g} in excess of {layer.threshold:g}, which has annual terms; "
                    f"{BY_SIMULATION}"
                )

    @property
    def _edges(self) -> list[float]:
        """The sizes of a claim at which something changes."""
        knots = [knot for ramp in self._each.ramps for knot in ramp.knots]
        ends = [x for layer in self._layers for x in (layer.threshold, layer.top)]
        return [*knots, *self._each.thresholds, *ends]

    def __reduce__(self) -> Any:
        return LayeredTotal, tuple(self._arguments().values())

    def _with_claims(self, claims: Compound) -> "LayeredTotal":
        return LayeredTotal(claims, self._each, self._layers, self._description)

    def _with_bounding_inputs(self, upper: bool) -> "LayeredTotal":
        claims = self._claims._with_bounding_inputs(upper)
        if claims is self._claims:
            return self
        for step in (self._each, *(layer.of_claim for layer in self._layers)):
            step.reverses_order()  # which refuses a franchise
        return self._with_claims(claims)

    def _annual_mean(self) -> tuple[float, float]:
        """Return the mean that the layers add, and its error. Every TVaR rests on it."""
        mean = error = 0.0
        for layer in self._layers:
            total = of_each_claim(self._claims, layer.of_claim.simplest)
            # A piece that ends is measured from below, since the total's own mean may be infinite.
            for low, high, slope in layer.annual.pieces():
                x, upper = np.array([max(low, 0), high]), high == math.inf
                atol = np.full(2, 1e-5 * self.rtol * min(layer.limit, total._portfolio.spread))
                found = total._ask(Question(Kind.EXCESS, x, upper, 0.0, atol))
                area = found.value[0] if upper else np.ptp(x) - np.ptp(found.value)
                mean, error = mean + slope * area, error + slope * found.error.sum()
        return mean, error

    def _inputs(self, fineness: Fineness) -> LayeredClaims:
        def annual_mean() -> tuple[float, float]:
            return self._memo("annual mean", self._annual_mean)

        gross = self._claims._as_claims(fineness)
        return LayeredClaims(gross, self._each, list(self._layers), annual_mean)

    def _central_moment(self, order: int) -> float:
        """Split the variance into the exact part from claims above all layers, and the rest.

        No table then has to reach far into a heavy tail.
        """
        claim, top = self._claims.severity, max(self._edges)
        is_known = order == 2 and not claim._is_estimate
        chance = Condition(top).kept_share(claim._marginal("severity")) if is_known else 0.0
        if not chance:
            return super()._central_moment(order)
        large, slope = claim._derived(Condition(top)), self._each.ramps[-1].slopes[-1]
        if not (own := times(slope**2 * chance * self._claims._count.mean, large.var())) < math.inf:
            return own

        def whole() -> float:
            small = claim._derived(Condition(-math.inf, top)) if chance < 1 else top
            claims = mixture([small, large.mean() if slope else 2 * top], [1 - chance, chance])
            light = self._with_claims(self._claims._with_claims(claims))
            quick = variance_from_excesses(
                light._portfolio, light._ask, light.mean(), self.rtol, own
            )
            return own + light._moment(2, light.mean(), own) if quick is None else quick

        return self._memo("variance in two parts", whole)

    def _simulator(self, effort: Effort) -> Simulator | None:
        terms = [(self._each.pieces, pieces_of(Ramp.line(0.0, 1.0)))]
        terms += [(layer.of_claim.pieces, pieces_of(layer.annual)) for layer in self._layers]
        make = partial(LayeredYears, terms=terms)
        return claim_simulator(make, self._claims._count, self._claims.severity, effort)

    def _arguments(self) -> dict[str, Any]:
        layers = [tuple(layer._replace(annual=tuple(layer.annual))) for layer in self._layers]  # type: ignore[arg-type]
        functions = {"each": self._each.as_tuple(), "layers": layers}
        return {"claims": self._claims, **functions, "description": self._description}

    def _branches(self) -> dict[Any, Distribution]:
        return {"X": self._claims}

    def _title(self) -> str:
        return f"{self._description:.200}"
