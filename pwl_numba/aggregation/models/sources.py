"""Choose how each part of a model is simulated: from its own inputs, or from its table."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.aggregation.portfolios.counts import Count
from pwl_numba.copulas import Copula
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.risks.adapted import exact_form
from pwl_numba.simulation.simulators import LEAST_REORDERED, ClaimYears, Source

#: A year is drawn from its inputs if that takes few values, or if all the years together do.
_FEW_A_YEAR, _FEW_IN_ALL = 64, 1 << 25
#: Below this Kendall's tau, risks cancel each other and the noise of reordering would show.
_HEDGE = -0.3


class Effort(NamedTuple):
    """The most values that may be drawn for one year of a leaf. Beyond that, its table is used."""

    draws_a_year: float

    @classmethod
    def for_years(cls, years: int) -> "Effort":
        """Return the effort of a run. It is a power of two, so that simulators are reused."""
        return cls(max(_FEW_IN_ALL >> years.bit_length(), _FEW_A_YEAR))

    def under(self, copula: Copula, dim: int) -> "Effort":
        """Return the effort for the risks of a sum."""
        if self == UNLIMITED or copula._is_independent(dim):
            return self
        if np.min(copula.kendall_tau()) < _HEDGE:
            return Effort(0)
        # Reordering draws many years, however few are asked for.
        return min(self, Effort.for_years(LEAST_REORDERED))


#: That of a check, which never uses a computed table.
UNLIMITED = Effort(float("inf"))
USUAL_EFFORT = Effort(_FEW_A_YEAR)


def source_of(dist: Distribution, effort: Effort, name: str = "a part") -> Source:
    """Return a part of a model, ready to be drawn."""
    exact: Any = exact_form(dist)
    return exact._source(effort) if exact._is_estimate else exact._marginal(name)


def claim_simulator(
    make: Callable[[Marginal, Source], ClaimYears],
    count: Count,
    claim: Distribution,
    effort: Effort,
) -> ClaimYears | None:
    """Return a simulator of single claims; None if a year has too many."""
    if count.typical > effort.draws_a_year:
        return None
    each = effort if effort == UNLIMITED else USUAL_EFFORT
    return make(count.risk, source_of(claim, each, "severity"))
