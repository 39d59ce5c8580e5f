"""Choose how each part of a model is simulated: from its own inputs, or from its table."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pwl_numba.aggregation.portfolios.counts import Count
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.risks.adapted import exact_form
from pwl_numba.simulation.drawers import LEAST_REORDERED, ClaimYears, Source

#: A year is drawn from its inputs if that takes few values, or if all the years together do.
_FEW_A_YEAR, _FEW_IN_ALL = 64, 1 << 25


class Effort(NamedTuple):
    """The most values that may be drawn for one year of a leaf. Beyond that, its table is used."""

    most: float

    @classmethod
    def for_years(cls, years: int) -> "Effort":
        """Return the effort of a simulation. It is a power of two, so that drawers are reused."""
        return cls(max(_FEW_IN_ALL >> years.bit_length(), _FEW_A_YEAR))

    @property
    def when_reordered(self) -> "Effort":
        """The effort for a part of a dependent sum, which draws many years at the least."""
        return self if self == ANY_EFFORT else min(self, Effort.for_years(LEAST_REORDERED))


#: That of a check, which never uses a computed table.
ANY_EFFORT = Effort(float("inf"))


def source_of(dist: Distribution, effort: Effort, name: str = "a part") -> Source:
    """Return a part of a model, ready to be drawn."""
    exact: Any = exact_form(dist)
    return exact._source(effort) if exact._is_estimate else exact._marginal(name)


def claim_drawer(
    make: Callable[[Marginal, Source], ClaimYears],
    count: Count,
    claim: Distribution,
    effort: Effort,
) -> ClaimYears | None:
    """Return a drawer of single claims; None if a year has too many."""
    if count.typical > effort.most:
        return None
    each = effort if effort == ANY_EFFORT else Effort(_FEW_A_YEAR)
    return make(count.risk, source_of(claim, each, "severity"))
