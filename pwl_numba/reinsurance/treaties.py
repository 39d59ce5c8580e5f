"""The three kinds of treaty, in one common form."""

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.core import checks
from pwl_numba.core.accuracy import InputWarning, warn
from pwl_numba.core.composite import Composite
from pwl_numba.core.floats import TIE
from pwl_numba.core.naming import public
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.transforms.bands import Bands

MOST_REINSTATEMENTS = 1000
_DEAREST = 4  # a reinstatement that costs more premiums than this is taken for a typing error
#: Shares that add up to within this of 1 cede the whole loss.
SHARE_SLACK = 1e-12
#: The attachment and the limit that leave a loss as it is, whatever its sign.
WHOLE = -math.inf, math.inf


class Terms(NamedTuple):
    """A treaty pays a share of one layer of the year's total of another layer of each claim."""

    each: tuple[float, float]
    year: tuple[float, float]
    share: float
    #: If it has a franchise, the size above which a claim counts. `each` then starts at 0.
    franchise: float = -math.inf

    @property
    def is_per_claim(self) -> bool:
        """Whether it has a layer of each claim."""
        return self.each != WHOLE

    @property
    def has_annual_terms(self) -> bool:
        """Whether it has a layer of the year's total."""
        return self.year != WHOLE

    @property
    def of_claim(self) -> Bands:
        """A claim's loss to its whole layer, before annual terms."""
        return by_band([self], lambda active: paid(self.each, len(active)))

    def __str__(self) -> str:
        layers = ((self.each, "of each claim"), (self.year, "of the year"))
        words = [f"{x[1]:g} xs {x[0]:g} {what}" for x, what in layers if x != WHOLE]
        if self.franchise > -math.inf:
            words[0] = f"up to {self.each[1]:g} of each claim above {self.franchise:g}"
        return f"{100 * self.share:g}% of {', then '.join(words) or 'everything'}"


def unknown_treaty(name: Any, names: Iterable[Any]) -> str:
    """Return the message for a name that no treaty has."""
    return f"no treaty is named {name!r}; the names are {list(names)}"


def paid(layer: tuple[float, float], share: float = 1.0) -> Ramp:
    """Return a share of the loss to a layer, which may be `WHOLE`."""
    return (Ramp.line(0.0, 1.0) if layer == WHOLE else Ramp.layer(*layer)).times(share)


def by_band(stage: list[Terms], function: Callable[[list[Terms]], Ramp]) -> Bands:
    """Return a function of a claim. `function` is given the treaties whose franchise it passes."""
    starts = sorted({-math.inf, *(terms.franchise for terms in stage)})
    ramps = (function([terms for terms in stage if terms.franchise <= x]) for x in starts)
    return Bands(tuple(starts[1:]), tuple(ramps))


def kept_of_each(stage: list[Terms]) -> Bands:
    """Return what a stage leaves of one claim, apart from annual terms."""
    return by_band(stage, lambda active: _kept([(terms.each, terms.share) for terms in active]))


def kept_of_year(stage: list[Terms]) -> Ramp:
    """Return what a stage leaves of the year's total, if it has no treaty on each claim."""
    return _kept([(terms.year, terms.share) for terms in stage])


def _kept(layers: list[tuple[tuple[float, float], float]]) -> Ramp:
    """Return an amount less shares of some of its layers.

    A layer that ends where the next starts, on paper, leaves no gap: 10.1 + 20.2 is 30.3.
    """
    starts = {start for (start, _), _ in layers if start > -math.inf}

    def end(start: float, limit: float) -> float:
        top = start + limit if limit < math.inf else limit
        return next((x for x in starts if x > start and abs(x - top) <= TIE * x), top)

    spans = [(layer[0], end(*layer), share) for layer, share in layers]
    knots = sorted({x for span in spans for x in span[:2] if math.isfinite(x)}) or [0.0]
    slopes = [
        1 - math.fsum(share for low, high, share in spans if low <= x < high)
        for x in (-math.inf, *knots)
    ]
    slopes = [slope if slope > SHARE_SLACK else 0.0 for slope in slopes]
    first_slope = Ramp.through([0.0], 0.0, slopes[:1] * 2).slopes[0]  # as it is on paper
    return Ramp.through(knots, first_slope * knots[0], slopes)


def _amount(value: Any, name: str, infinite: bool = False) -> float:
    if (amount := checks.as_number(value, name, infinite=infinite)) < 0:
        raise ValueError(f"{name} must be zero or more, not {amount:g}")
    return amount


@dataclass(frozen=True)
class Treaty(Composite):
    """What all treaties share."""

    def __post_init__(self) -> None:
        own = vars(self)
        own["share"] = share = checks.as_number(own["share"], "share")
        if not 0 <= share <= 1:
            hint = checks.percentage_hint(share)
            raise ValueError(f"share must be between 0 and 1, not {share:.15g}{hint}")
        if "limit" in own:
            own["attachment"] = _amount(own["attachment"], "attachment")
            own["limit"] = _amount(own["limit"], "limit", True)
            if not own["limit"]:
                raise ValueError("limit must be positive; it is the width of the layer")

    @property
    def _terms(self) -> Terms:
        raise NotImplementedError

    @property
    def _repaid(self) -> Ramp | None:
        """The reinstatement premiums for an upfront premium of 1, if there are any.

        They are a function of what the whole layer pays in the year.
        """
        return None


@public("pwl_numba.reinsurance")
@dataclass(frozen=True, init=False, repr=False)
class ExcessOfLoss(Treaty):
    """A layer of each claim: `limit` in excess of `attachment`.

    Parameters
    ----------
    attachment, limit : float
        Where the layer starts, and its width, which may be infinite.
    share : float
        The share of the layer that is placed. All other amounts are for the whole layer.
    aggregate_deductible : float
        The year's first losses to the layer, up to this total, stay with the insurer.
    reinstatements : sequence of float, optional
        The price of each reinstatement, as a share of the premium. It is paid in proportion to the
        limit used. With k of them, the layer pays at most k + 1 limits in a year. By default they
        are free and unlimited.
    aggregate_limit : float, optional
        The most that the whole layer pays in a year, after the aggregate deductible. With
        `reinstatements` too, the lower of the two limits holds. The attribute is always that one.
    franchise : bool
        Pay nothing of a claim up to `attachment`, and a larger one from the ground up to `limit`.

    Examples
    --------
    >>> from pwl_numba import reinsurance
    >>> reinsurance.ExcessOfLoss(10, 15, reinstatements=[1, 0.5]).aggregate_limit
    45.0
    """

    attachment: float
    limit: float
    share: float = 1
    aggregate_deductible: float = 0
    reinstatements: Sequence[float] | None = None
    franchise: bool = False
    #: `aggregate_limit` as it was given. `dataclasses.replace` carries this over, and not a limit
    #: that only follows from the reinstatements.
    _stated_limit: float | None = None

    def __init__(
        self,
        attachment: float,
        limit: float,
        share: float = 1,
        aggregate_deductible: float = 0,
        reinstatements: Sequence[float] | None = None,
        aggregate_limit: float | None = None,
        franchise: bool = False,
        *,
        _stated_limit: float | None = None,
    ) -> None:
        own = vars(self)
        own.update(attachment=attachment, limit=limit, share=share, reinstatements=reinstatements)
        self.__post_init__()
        own["aggregate_deductible"] = _amount(aggregate_deductible, "aggregate_deductible")
        own["franchise"] = checks.as_flag(franchise, "franchise")
        if reinstatements is not None:
            own["reinstatements"] = self._checked_prices()
        stated = _stated_limit if aggregate_limit is None else aggregate_limit
        own["_stated_limit"] = None if stated is None else _amount(stated, "aggregate_limit", True)
        if self._stated_limit == 0:
            raise ValueError("aggregate_limit must be positive; pass None for no limit")

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        arguments["aggregate_limit"] = arguments.pop("_stated_limit")
        return arguments

    def __repr__(self) -> str:
        arguments = self._arguments()
        usual = [name for name in ("franchise", "aggregate_limit") if not arguments[name]]
        shown = (f"{name}={value!r}" for name, value in arguments.items() if name not in usual)
        return f"ExcessOfLoss({', '.join(shown)})"

    @property
    def aggregate_limit(self) -> float:
        """The most that the whole layer pays in a year."""
        prices = self.reinstatements
        implied = math.inf if prices is None else self.limit * (len(prices) + 1)
        return min(implied, self._stated_limit or math.inf)

    def _checked_prices(self) -> tuple[float, ...]:
        if isinstance(self.reinstatements, numbers.Number):
            raise TypeError(
                "reinstatements must list the price of each: [1, 1] for two at 100%, [0] for one "
                "that is free, and [] for none"
            )
        prices = checks.as_vector(self.reinstatements, "reinstatements").tolist()
        if len(prices) > MOST_REINSTATEMENTS:
            raise ValueError(f"reinstatements lists more than {MOST_REINSTATEMENTS:,}; pass None")
        if (dearest := max(prices, default=0)) > _DEAREST:
            warn(
                f"a reinstatement's price of {dearest:g} times the premium looks like a "
                f"percentage{checks.percentage_hint(dearest)}",
                InputWarning,
            )
        if self.limit == math.inf:
            raise ValueError("an unlimited layer cannot be reinstated; give a limit")
        return tuple(_amount(price, "a reinstatement's price") for price in prices)

    @property
    def _terms(self) -> Terms:
        year = self.aggregate_deductible, self.aggregate_limit
        terms = Terms(
            (self.attachment, self.limit), WHOLE if year == (0, math.inf) else year, self.share
        )
        if self.franchise and self.attachment:
            return terms._replace(each=(0.0, self.limit), franchise=self.attachment)
        return terms

    @property
    def _repaid(self) -> Ramp | None:
        if not (prices := self.reinstatements) or not self.share:
            return None
        # The last limit that can be used is not reinstated.
        most = max(self.aggregate_limit - self.limit, 0)
        knots = np.unique(np.minimum(self.limit * np.arange(len(prices) + 1), most))
        slopes = np.array([0, *prices[: knots.size - 1], 0]) / self.limit
        return Ramp.through(knots, 0.0, slopes) if slopes.any() else None


@public("pwl_numba.reinsurance")
@dataclass(frozen=True)
class QuotaShare(Treaty):
    """A share of every loss.

    Parameters
    ----------
    share : float
        The share that is ceded.

    Examples
    --------
    >>> from pwl_numba import reinsurance
    >>> cover = reinsurance.Programme({"quota": reinsurance.QuotaShare(0.25)})
    >>> cover.apply_to_events([1], [100], 1)["net"]
    array([75.])
    """

    share: float

    @property
    def _terms(self) -> Terms:
        return Terms(WHOLE, WHOLE, self.share)


@public("pwl_numba.reinsurance")
@dataclass(frozen=True)
class StopLoss(Treaty):
    """A layer of the year's total: `limit` in excess of `attachment`.

    Parameters
    ----------
    attachment, limit, share : float
        As for `ExcessOfLoss`.

    Examples
    --------
    >>> from pwl_numba import reinsurance
    >>> cover = reinsurance.Programme({"stop": reinsurance.StopLoss(100, 50)})
    >>> cover.apply_to_events([1, 1], [60, 70], 1)["stop"]
    array([30.])
    """

    attachment: float
    limit: float
    share: float = 1

    @property
    def _terms(self) -> Terms:
        return Terms(WHOLE, (self.attachment, self.limit), self.share)
