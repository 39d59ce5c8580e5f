"""What one stage of treaties leaves of a model of the year, and what it costs."""

from collections.abc import Iterable

from pwl_numba.aggregation.models.compound import Compound, of_each_claim
from pwl_numba.aggregation.models.layered import LayeredTotal
from pwl_numba.aggregation.portfolios.annual import BY_SIMULATION, AnnualLayer
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.transforms.bands import Bands
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.reinsurance.treaties import Terms, kept_of_each, kept_of_year


def annual_layers(functions: Iterable[tuple[Terms, Ramp]]) -> list[AnnualLayer]:
    """Return layers, given treaties and a function of each one's total. Equal layers are joined."""
    joined: dict[tuple[float, float, float], Ramp] = {}
    for terms, ramp in functions:
        key = *terms.each, max(terms.each[0], terms.franchise)
        joined[key] = joined[key].plus(ramp) if key in joined else ramp
    return [AnnualLayer(start, limit, f, above) for (start, limit, above), f in joined.items()]


def unpaid(stage: list[Terms], factor: float = 1.0) -> list[tuple[Terms, Ramp]]:
    """Return each treaty that has annual terms, with a multiple of what those leave unpaid."""
    annual = [terms for terms in stage if terms.has_annual_terms]
    return [(terms, Ramp.net_of(*terms.year).times(factor * terms.share)) for terms in annual]


def layered(claims: Compound, each: Bands, layers: list[AnnualLayer], title: str) -> Distribution:
    """Return the total of a function of each claim, plus what any layers add."""
    return (
        LayeredTotal(claims, each, layers, title)
        if layers
        else of_each_claim(claims, each.simplest)
    )


def require_no_stop_loss(stage: list[Terms]) -> None:
    """Refuse a stage that needs single claims, if it also holds a stop loss."""
    if any(terms.has_annual_terms and not terms.is_per_claim for terms in stage):
        raise ValueError(
            "the net of a stop loss and a treaty on each claim in one stage cannot be computed; "
            f"put the stop loss in a later stage, or {BY_SIMULATION}"
        )


def net_of_claims(claims: Compound, stage: list[Terms]) -> Distribution:
    """Return what is kept of each claim, plus what each layer's annual terms leave unpaid."""
    require_no_stop_loss(stage)
    title = f"X net of {'; '.join(map(str, stage))}"
    return layered(claims, kept_of_each(stage), annual_layers(unpaid(stage)), title)


Net = net_of_claims  # pickles of version 0.3 call it by this name


def left_by(stage: list[Terms], loss: Distribution, needs_claims: bool) -> Distribution:
    """Return what a stage leaves. If a later treaty is on each claim, that must be a compound."""
    if needs_claims or any(terms.is_per_claim for terms in stage):
        assert isinstance(loss, Compound)
        return net_of_claims(loss, stage)
    return loss._derived(Layers(*kept_of_year(stage)))
