"""The largest claim of a year."""

from typing import Any

from pwl_numba.aggregation.methods.base import Settings
from pwl_numba.aggregation.models.fineness import Fineness
from pwl_numba.aggregation.models.sources import UNLIMITED, Effort, claim_simulator
from pwl_numba.aggregation.models.total import Total
from pwl_numba.aggregation.portfolios.base import Portfolio, Single
from pwl_numba.aggregation.portfolios.counts import Count
from pwl_numba.aggregation.portfolios.largest import largest_claim
from pwl_numba.core.naming import public
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.risks.adapted import distribution_of
from pwl_numba.simulation.simulators import LargestClaims, Simulator


@public()
class LargestClaim(Total):
    """The largest of a random number of claims, or 0 if there is none.

    Get it as ``compound.largest_claim``. Its probabilities and quantiles are as exact as the
    claim's own.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> round(pwl.Compound(3, stats.uniform()).largest_claim.mean(), 9)
    0.75
    """

    _count: Count
    _severity: Distribution

    def __init__(self, frequency: Any, severity: Any, rtol: float = 1e-4) -> None:
        settings = Settings.checked({"rtol": rtol, "budget": None, "progress": None})
        vars(self).update(_settings=settings, rtol=settings.rtol)
        vars(self)["_count"] = Count(distribution_of(frequency, "frequency"))
        vars(self)["_severity"] = distribution_of(severity, "severity")

    def _marginal(self, name: str, fineness: Any = None) -> Marginal:
        claim = self._severity._marginal(name, fineness or Fineness(self.rtol))
        return largest_claim(self._count, claim)

    def _inputs(self, fineness: Fineness) -> Portfolio:
        return Single(self._marginal("severity", fineness))

    def _with_bounding_inputs(self, upper: bool) -> Distribution:
        self._count.require_exact()
        severity = self._severity._bounding(upper)
        return (
            self
            if severity is self._severity
            else LargestClaim(self._count.dist, severity, self.rtol)
        )

    def _simulator(self, effort: Effort) -> Simulator | None:
        if effort != UNLIMITED:  # its own quantiles are as exact as the claim's
            return None
        return claim_simulator(LargestClaims, self._count, self._severity, effort)

    def _arguments(self) -> dict[str, Any]:
        return self._branches() | {"rtol": self.rtol}

    def __reduce__(self) -> Any:
        return LargestClaim, tuple(self._arguments().values())

    def _branches(self) -> dict[Any, Any]:
        return {"frequency": self._count.dist, "severity": self._severity}

    def _title(self) -> str:
        return "the largest claim of a year"
