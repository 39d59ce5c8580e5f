"""A total of claims in which some layers count through their own totals for the year."""

import math
from typing import Any

import numpy as np

from pwl_numba.aggregation.methods.base import Kind, Question
from pwl_numba.aggregation.models.compound import Compound, of_each_claim
from pwl_numba.aggregation.models.stand_in import Fineness
from pwl_numba.aggregation.models.total import Total
from pwl_numba.aggregation.portfolios.annual import BY_SIMULATION, AnnualLayer, NetClaims
from pwl_numba.core import checks
from pwl_numba.core.naming import public
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.error_bound import times
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.transforms.condition import Condition
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.risks.adapted import mixture


def _checked_ramp(fields: Any) -> Ramp:
    return Layers(*map(tuple, fields)).monotone.ramp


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
    _each: Ramp
    _layers: tuple[AnnualLayer, ...]
    _description: str

    def __init__(self, claims: Compound, each: Any, layers: Any, description: str) -> None:
        if not (isinstance(claims, Compound) and layers and isinstance(description, str)):
            raise TypeError("a LayeredTotal needs a Compound, some layers and a description")
        layers = [AnnualLayer(*checks.as_layer(*ends), _checked_ramp(f)) for *ends, f in layers]
        each, layers = _checked_ramp(each), tuple(sorted(layers))
        if layers[0].attachment < 0 or len({layer.attachment for layer in layers}) < len(layers):
            raise ValueError("each layer of a LayeredTotal needs its own attachment, of 0 or more")
        vars(self).update(_claims=claims, _each=each, _layers=layers, _description=description)
        vars(self).update(_settings=claims._settings, rtol=claims.rtol)
        for start, limit, _ in layers:
            if any(start * (1 + 1e-14) < x < (start + limit) * (1 - 1e-14) for x in self._edges):
                raise ValueError(
                    f"the total cannot be computed, since another layer starts or ends inside "
                    f"{limit:g} in excess of {start:g}, which has annual terms; {BY_SIMULATION}"
                )

    @property
    def _edges(self) -> list[float]:
        """The sizes of a claim at which something changes."""
        ends = [x for start, limit, _ in self._layers for x in (start, start + limit)]
        return [*self._each.knots, *ends]

    def __reduce__(self) -> Any:
        return LayeredTotal, tuple(self._arguments().values())

    def _with_claims(self, claims: Compound) -> "LayeredTotal":
        return LayeredTotal(claims, self._each, self._layers, self._description)

    def _with_bounding_inputs(self, upper: bool) -> "LayeredTotal":
        claims = self._claims._with_bounding_inputs(upper)
        return self if claims is self._claims else self._with_claims(claims)

    def _annual_mean(self) -> tuple[float, float]:
        """Return the mean that the layers add, and its error. Every TVaR rests on it."""
        mean = error = 0.0
        for start, limit, ramp in self._layers:
            total = of_each_claim(self._claims, Layers(*Ramp.layer(start, limit)))
            # A piece that ends is measured from below, since the total's own mean may be infinite.
            for low, high, slope in ramp.pieces():
                x, upper = np.array([max(low, 0), high]), high == math.inf
                atol = np.full(2, 1e-5 * self.rtol * min(limit, total._portfolio.spread))
                found = total._ask(Question(Kind.EXCESS, x, upper, 0.0, atol))
                area = found.value[0] if upper else np.ptp(x) - np.ptp(found.value)
                mean, error = mean + slope * area, error + slope * found.error.sum()
        return mean, error

    def _inputs(self, fineness: Fineness) -> NetClaims:
        def annual_mean() -> tuple[float, float]:
            return self._memo("annual mean", self._annual_mean)

        gross = self._claims._as_claims(fineness)
        return NetClaims(gross, self._each, list(self._layers), annual_mean)

    def _central_moment(self, order: int) -> float:
        """Split the variance into the exact part from claims above all layers, and the rest.

        No table then has to reach far into a heavy tail.
        """
        claim, top = self._claims.severity, max(self._edges)
        is_known = order == 2 and not claim._is_estimate
        chance = Condition(top).kept_share(claim._marginal("severity")) if is_known else 0.0
        if not chance:
            return super()._central_moment(order)
        large, slope = claim._derived(Condition(top)), self._each.slopes[-1]
        if not (own := times(slope**2 * chance * self._claims._count.mean, large.var())) < math.inf:
            return own

        def rest() -> float:
            small = claim._derived(Condition(-math.inf, top)) if chance < 1 else top
            claims = mixture([small, large.mean() if slope else 2 * top], [1 - chance, chance])
            return Total._central_moment(self._with_claims(self._claims._with_claims(claims)), 2)

        return own + self._memo("variance", rest)

    def _arguments(self) -> dict[str, Any]:
        layers = [(start, limit, tuple(ramp)) for start, limit, ramp in self._layers]
        functions = {"each": tuple(self._each), "layers": layers}
        return {"claims": self._claims, **functions, "description": self._description}

    def _branches(self) -> dict[Any, Distribution]:
        return {"X": self._claims}

    def _title(self) -> str:
        return f"{self._description:.200}"
