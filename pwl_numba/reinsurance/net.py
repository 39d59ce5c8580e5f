"""What one stage of treaties leaves of a model of the year."""

from pwl_numba.aggregation.models.compound import Compound, of_each_claim
from pwl_numba.aggregation.models.layered import LayeredTotal
from pwl_numba.aggregation.portfolios.annual import BY_SIMULATION, AnnualLayer
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.reinsurance.treaties import WHOLE, Terms, kept_of_each, kept_of_year


def _net_of_annual_terms(claims: Compound, stage: list[Terms]) -> LayeredTotal:
    """Return what is kept of each claim, plus what each layer's annual terms leave unpaid."""
    unpaid: dict[tuple[float, float], Ramp] = {}
    for each, year, share in stage:
        if year != WHOLE and share:
            unpaid[each] = unpaid.get(each, Ramp.line(0.0, 0.0)).plus(Ramp.net_of(*year), share)
    layers = [AnnualLayer(*each, ramp) for each, ramp in unpaid.items()]
    description = f"X net of {'; '.join(map(str, stage))}"
    return LayeredTotal(claims, kept_of_each(stage), layers, description)


Net = _net_of_annual_terms  # pickles of version 0.3 call it by this name


def left_by(stage: list[Terms], loss: Distribution, needs_claims: bool) -> Distribution:
    """Return what a stage leaves. If a later treaty is on each claim, that must be a compound."""
    stage = [terms for terms in stage if terms.share]
    on_claims = any(terms.each != WHOLE for terms in stage)
    if not (on_claims or needs_claims):
        return loss._derived(Layers(*kept_of_year(stage)))
    assert isinstance(loss, Compound)
    if any(terms.each == WHOLE != terms.year for terms in stage):
        raise ValueError(
            "the net of a stop loss and a treaty on each claim in one stage cannot be computed; "
            f"put the stop loss in a later stage, or {BY_SIMULATION}"
        )
    if all(terms.year == WHOLE for terms in stage):
        return of_each_claim(loss, Layers(*kept_of_each(stage)))
    return _net_of_annual_terms(loss, stage)
