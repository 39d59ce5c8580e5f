"""A year's claims net of layers that have annual terms."""

import math
from typing import Any

import numpy as np

from pwl_numba.aggregation.methods.base import Kind, Question
from pwl_numba.aggregation.models.compound import Compound
from pwl_numba.aggregation.models.stand_in import Fineness
from pwl_numba.aggregation.models.total import Total
from pwl_numba.aggregation.portfolios.annual import AnnualLayer, NetClaims
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.error_bound import times
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.transforms.condition import Condition
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.reinsurance.treaties import WHOLE, Terms, kept_of_each
from pwl_numba.risks.adapted import mixture


def mapped(claims: Compound, ramp: Ramp) -> Compound:
    """Return the compound of a function of each claim."""
    return claims._with_claims(claims._severity._derived(Layers(*ramp)))


class Net(Total):
    """The net of one stage of treaties on each claim, of which some have annual terms."""

    _claims: Compound
    _stage: list[Terms]

    def __init__(self, claims: Compound, stage: list[Terms]) -> None:
        vars(self).update(
            _claims=claims, _stage=stage, _settings=claims._settings, rtol=claims.rtol
        )
        edges = [x for terms in stage for x in (terms.each[0], sum(terms.each))]
        for start, limit, _ in self._layers:
            if any(start * (1 + 1e-14) < x < (start + limit) * (1 - 1e-14) for x in edges):
                raise ValueError(
                    f"the net cannot be computed, since another layer starts or ends inside "
                    f"{limit:g} in excess of {start:g}, which has annual terms; simulate the years "
                    "and use apply_to_events"
                )

    def __reduce__(self) -> Any:
        return Net, (self._claims, self._stage)

    def _with_bounding_inputs(self, upper: bool) -> "Net":
        claims = self._claims._with_bounding_inputs(upper)
        return self if claims is self._claims else Net(claims, self._stage)

    @property
    def _layers(self) -> list[AnnualLayer]:
        unpaid: dict[tuple[float, float], Ramp] = {}
        for each, year, share in self._stage:
            if year != WHOLE and share:
                own = unpaid.get(each, Ramp.line(0.0, 0.0))
                unpaid[each] = own.plus(Ramp.net_of(*year), share)
        return [AnnualLayer(*each, unpaid[each]) for each in sorted(unpaid)]

    def _unpaid(self) -> tuple[float, float]:
        """Return the mean that is left unpaid and its error. Every TVaR rests on it."""
        mean = error = 0.0
        for start, limit, ramp in self._layers:
            total, pieces = mapped(self._claims, Ramp.layer(start, limit)), np.array(ramp.pieces())
            # A piece that ends is measured from below, since the total's own mean may be infinite.
            for low, high, slope in pieces.tolist():
                x, upper = np.array([max(low, 0), high]), high == math.inf
                atol = np.full(2, 1e-5 * self.rtol * min(limit, total._portfolio.spread))
                found = total._ask(Question(Kind.EXCESS, x, upper, 0.0, atol))
                area = found.value[0] if upper else np.ptp(x) - np.ptp(found.value)
                mean, error = mean + slope * area, error + slope * found.error.sum()
        return mean, error

    def _inputs(self, fineness: Fineness) -> NetClaims:
        def unpaid() -> tuple[float, float]:
            return self._memo("unpaid", self._unpaid)

        gross = self._claims._as_claims(fineness)
        return NetClaims(gross, kept_of_each(self._stage), self._layers, unpaid)

    def _central_moment(self, order: int) -> float:
        """Take the spread of claims above all layers out of the variance, as it is known exactly.

        No table then has to reach far into a heavy tail.
        """
        claim = self._claims._severity
        top = max(sum(t.each) for t in self._stage if t.each != WHOLE)
        if order > 2 or claim._is_estimate:
            return super()._central_moment(order)
        if not (chance := Condition(top).kept_share(claim._marginal("severity"))):
            return super()._central_moment(order)
        large, slope = claim._derived(Condition(top)), kept_of_each(self._stage).slopes[-1]
        if not (own := times(slope**2 * chance * self._claims._count.mean, large.var())) < math.inf:
            return own

        def rest() -> float:
            small = claim._derived(Condition(-math.inf, top)) if chance < 1 else top
            claims = mixture([small, large.mean() if slope else 2 * top], [1 - chance, chance])
            return Total._central_moment(Net(self._claims._with_claims(claims), self._stage), 2)

        return own + self._memo("variance", rest)

    def _arguments(self) -> dict[str, Any]:
        return {"claims": self._claims, "stage": self._stage}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> "Net":
        stage = [Terms.checked(*terms) for terms in arguments["stage"]]
        if not isinstance(claims := arguments["claims"], Compound) or not stage:
            raise TypeError("a net needs a Compound, and the terms of some treaties")
        if min(kept_of_each(stage).slopes) < 0:
            raise ValueError("the treaties of a net cede more than the loss")
        return cls(claims, stage)

    def _branches(self) -> dict[Any, Distribution]:
        return {"X": self._claims}

    def _title(self) -> str:
        return f"X net of {'; '.join(map(str, self._stage)):.200}"
