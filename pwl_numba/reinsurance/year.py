"""A programme applied to one model of the year: each treaty's loss, the net, and their totals."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pwl_numba.aggregation.models.compound import of_each_claim
from pwl_numba.aggregation.portfolios.annual import BY_SIMULATION, AnnualLayer
from pwl_numba.core.cached import Memo
from pwl_numba.core.floats import SUM_TIE
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.transforms.bands import Bands
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.reinsurance.net import annual_layers, layered, left_by, require_no_stop_loss, unpaid
from pwl_numba.reinsurance.stages import claim_stages
from pwl_numba.reinsurance.treaties import Treaty, kept_of_each, kept_of_year, paid

_ALL = Ramp.line(0.0, 1.0)


def _in_turn(ramps: Sequence[Ramp]) -> Ramp:
    """Return the function that applies some others, one after another."""
    return functools.reduce(lambda inner, outer: outer.of(inner), ramps, _ALL)


def _on_gross(layer: AnnualLayer, seen: Ramp) -> AnnualLayer | None:
    """Turn a layer of what earlier stages leave of a claim into one of the gross claim.

    Returns None if no claim can reach it.
    """
    start = float(seen.preimage(np.array(layer.attachment)))
    if (threshold := float(seen.preimage(np.array(layer.threshold)))) == math.inf:
        return None
    slope = float(seen.slope(np.array(start)))
    limit = layer.limit / slope
    if any(start < knot < (start + limit) * (1 - SUM_TIE) for knot in seen.knots):
        raise ValueError(
            "total_ceded cannot be computed, since an earlier layer starts or ends inside "
            f"{layer.limit:g} in excess of {layer.attachment:g}, which has annual terms; "
            f"{BY_SIMULATION}"
        )
    return AnnualLayer(start, limit, layer.annual.of(Ramp.line(0.0, slope)), threshold)


def _require_any_order(stages: Sequence[Mapping[str, Treaty]]) -> None:
    """Refuse a programme whose result depends on the order of the claims."""
    annual = None
    for stage in stages:
        on_claims = [name for name, treaty in stage.items() if treaty._terms.is_per_claim]
        if annual is not None and on_claims:
            raise ValueError(
                f"{on_claims[0]!r} applies to each claim, but follows {annual!r}, which has annual "
                "terms. What those leave of a claim depends on the order of the claims, so it "
                f"cannot be computed; put both in one stage, or {BY_SIMULATION}"
            )
        placed = [(name, treaty._terms) for name, treaty in stage.items() if treaty._terms.share]
        if annual is None:
            annual = next((name for name, terms in placed if terms.has_annual_terms), None)


class CededYear:
    """If a treaty is on each claim, `gross` must be a compound. Results are kept."""

    def __init__(self, stages: Sequence[Mapping[str, Treaty]], gross: Distribution) -> None:
        self._gross, self._memo, self._depth = gross, Memo(), claim_stages(stages)
        self._given = stages
        self._treaties = {
            name: (k, t) for k, stage in enumerate(stages) for name, t in stage.items()
        }
        terms = [[treaty._terms for treaty in stage.values()] for stage in stages]
        self._stages = [[each for each in stage if each.share] for stage in terms]

    def _before(self, number: int) -> Any:
        """Return the loss that a stage sees."""

        def make() -> Distribution:
            if number < self._depth:
                _require_any_order(self._given)
            return left_by(self._stages[number - 1], self._before(number - 1), number < self._depth)

        return self._memo(number, make) if number else self._gross

    def net(self) -> Distribution:
        """Return what the last stage leaves."""
        return self._before(len(self._stages))

    def subject(self, name: str) -> Distribution:
        """Return the year's total to which a treaty's annual terms apply."""
        number, treaty = self._treaties[name]
        if not treaty._terms.is_per_claim:
            return self._before(number)
        step = treaty._terms.of_claim.simplest
        return self._memo(("subject", name), lambda: of_each_claim(self._before(number), step))

    def ceded(self, name: str) -> Distribution:
        """Return what a treaty pays."""
        number, treaty = self._treaties[name]
        terms = treaty._terms
        if terms.is_per_claim and not terms.has_annual_terms:
            return of_each_claim(self._before(number), terms.of_claim.times(terms.share).simplest)
        return self.subject(name)._derived(Layers(*paid(terms.year, terms.share)))

    def _repaid(self, name: str) -> Ramp:
        """Return the reinstatement premiums for a premium of 1, as a function of `subject`."""
        treaty = self._treaties[name][1]
        assert treaty._repaid is not None
        return treaty._repaid.after(-treaty._terms.year[0])

    def repaid(self, name: str) -> Distribution:
        """Return a treaty's reinstatement premiums, for an upfront premium of 1."""
        return self.subject(name)._derived(Layers(*self._repaid(name)))

    def _kept_later(self, what: str) -> float:
        """Return the share that is left by the stages after the last treaty on each claim."""
        _require_any_order(self._given)
        require_no_stop_loss(self._stages[self._depth - 1])
        kept = _in_turn([kept_of_year(stage) for stage in self._stages[self._depth :]])
        if not kept.is_line:
            raise ValueError(
                f"{what} cannot be computed where a stop loss follows a treaty on each claim, as "
                f"it depends on two totals together; {BY_SIMULATION}"
            )
        return kept.slopes[0]

    def total_ceded(self) -> Distribution:
        """Return the gross less the net."""
        if len(self._treaties) == 1:
            return self.ceded(next(iter(self._treaties)))
        if not self._depth:
            kept = _in_turn([kept_of_year(stage) for stage in self._stages])
            return self._gross._derived(Layers(*_ALL.plus(kept, -1)))
        factor, last = self._kept_later("total_ceded"), self._stages[self._depth - 1]
        earlier = [kept_of_each(stage) for stage in self._stages[: self._depth - 1]]
        if any(bands.thresholds for bands in earlier):
            raise ValueError(
                "total_ceded cannot be computed where a treaty on each claim follows a franchise; "
                f"put both in one stage, or {BY_SIMULATION}"
            )
        seen = _in_turn([bands.ramps[0] for bands in earlier])
        left = kept_of_each([terms for terms in last if not terms.has_annual_terms]).of(seen)
        each = Bands(left.thresholds, tuple(_ALL.plus(ramp, -factor) for ramp in left.ramps))
        annual = [
            (t, paid(t.year, factor * t.share)) for t in last if factor and t.has_annual_terms
        ]
        layers = [found for layer in annual_layers(annual) if (found := _on_gross(layer, seen))]
        return layered(self._before(0), each, layers, "all that the treaties pay of X")

    def net_and_reinstatements(self, premiums: Mapping[str, float]) -> Distribution:
        """Return the net plus the reinstatement premiums that go with some upfront premiums."""
        costs = [
            (self._treaties[name][1]._terms, self._repaid(name).times(premium))
            for name, premium in premiums.items()
            if premium
        ]
        if not costs:
            return self.net()
        factor, last = self._kept_later("net_and_reinstatements"), self._stages[self._depth - 1]
        layers = annual_layers([*unpaid(last, factor), *costs])
        title = "the net of X, plus reinstatement premiums"
        return layered(
            self._before(self._depth - 1), kept_of_each(last).times(factor), layers, title
        )
