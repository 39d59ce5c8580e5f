"""The total of a random number of claims."""

import math
from typing import Any

import numpy as np

from pwl_numba.aggregation.estimate import Progress
from pwl_numba.aggregation.methods.base import Settings
from pwl_numba.aggregation.models.stand_in import Fineness
from pwl_numba.aggregation.models.total import Total, TransformedTotal
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.aggregation.portfolios.claims import Claims
from pwl_numba.aggregation.portfolios.counts import Count
from pwl_numba.aggregation.portfolios.image import Image
from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.transforms.base import Monotone, Transform
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.risks.adapted import distribution_of, mixture, unwrapped
from pwl_numba.risks.scipy_laws import described

MOST_CLAIMS = 1e7
_MOST_DRAWS = 2 * 10**8  # of single claims; beyond, totals are drawn from a table
_BLOCK = 1 << 20


@public()
class Compound(Total):
    """The total of a random number of independent claims, such as a year's losses.

    The mean and the atom at zero are exact. Other values are estimates, as for `RiskSum`. For
    annual terms, use `layer` on the result.

    Parameters
    ----------
    frequency : distribution or int
        The number of claims, with a mean of up to 1e7: a discrete SciPy distribution, a `mixture`
        or a `given_above` of counts, or a fixed number.
    severity : distribution
        One claim: anything that can be a marginal of a `RiskSum`.
    attachment, limit : float, optional
        If either is given, each claim counts as ``min(max(claim - attachment, 0), limit)``.
    rtol, max_evaluations, progress
        As for `RiskSum`.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> round(pwl.Compound(stats.poisson(100), stats.lognorm(1.5)).value_at_risk(0.995), 2)
    689.91
    >>> ceded = pwl.Compound(stats.poisson(2), stats.pareto(2.5, scale=10), attachment=12, limit=10)
    >>> round(ceded.cdf(0), 4), round(ceded.layer(0, 30).mean(), 2)
    (0.2814, 6.03)
    """

    _state: dict[str, Any]
    _count: Count
    _severity: Distribution  #: after its layer

    def __init__(
        self,
        frequency: Any,
        severity: Any,
        *,
        attachment: float | None = None,
        limit: float | None = None,
        rtol: float = 1e-4,
        max_evaluations: int | None = None,
        progress: Progress | bool | None = None,
    ) -> None:
        terms = None
        if attachment is not None or limit is not None:
            terms = checks.as_layer(attachment or 0, math.inf if limit is None else limit)
        parts = {"frequency": frequency, "severity": severity, "terms": terms}
        self.__setstate__(parts | {"rtol": rtol, "budget": max_evaluations, "progress": progress})

    def __getstate__(self) -> dict[str, Any]:
        return self._state

    def __setstate__(self, state: dict[str, Any]) -> None:
        settings = Settings.checked(state)
        count = Count(distribution_of(state["frequency"], "frequency"))
        if count.typical > MOST_CLAIMS:
            raise ValueError(
                f"frequency has a mean of {count.typical:.3g}; the limit is {MOST_CLAIMS:g}"
            )
        severity = distribution_of(state["severity"], "severity")
        if state["terms"]:
            severity = severity._derived(Layers(*Ramp.layer(*state["terms"])))
        vars(self).update(
            rtol=settings.rtol, _settings=settings, _state=state, _count=count, _severity=severity
        )

    def _as_claims(self, fineness: Fineness) -> Claims:
        return Claims(self._count, self._severity._marginal("severity", fineness))

    def _inputs(self, fineness: Fineness) -> Portfolio:
        low, high = self._severity.support()
        if low >= 0 or high > 0:
            return self._as_claims(fineness)
        # Only the atoms of positive claims are added exactly, so add up the gains and turn that.
        gains = self._memo("gains", lambda: self._with_claims(-self._severity))
        return Image(gains._portfolio, Monotone(sign=-1), gains._ask, gains._atoms_between)

    def _with_bounding_inputs(self, upper: bool) -> "Compound":
        if not self._count.risk.bound.is_exact:
            raise ValueError(
                "the certificate of a frequency says nothing of the total; build the frequency "
                "with PiecewiseLinear.from_sample"
            )
        severity = self._severity._bounding(upper)
        return self if severity is self._severity else self._with_claims(severity)

    def _with_claims(self, severity: Distribution, frequency: Any = None) -> "Compound":
        """Return a compound of other claims, with the same settings."""
        made = Compound.__new__(Compound)
        state = self._state | {"severity": severity, "terms": None}
        if frequency is None:
            vars(made).update(rtol=self.rtol, _settings=self._settings, _count=self._count)
            vars(made).update(_state=state, _severity=severity)
        else:
            made.__setstate__(state | {"frequency": frequency})
        return made

    def _draw(self, shape: tuple[int, ...], generator: np.random.Generator) -> Any:
        levels = np.maximum(generator.random(math.prod(shape)), 2.0**-54)
        ends = np.cumsum(self._count.risk.quantile(levels, True))
        if (claims := ends[-1] if ends.size else 0) > _MOST_DRAWS:
            return super()._draw(shape, generator)
        total: Floats = np.zeros(ends.size)
        claim = self._severity._marginal("severity")
        for start in range(0, int(claims), _BLOCK):
            owners = np.searchsorted(ends, np.arange(start, min(start + _BLOCK, claims)), "right")
            sizes = claim.quantile(np.maximum(generator.random(owners.size), 2.0**-54), True)
            total[owners[0] : owners[-1] + 1] += np.bincount(owners - owners[0], sizes)
        return total.reshape(shape) if shape else float(total[0])

    @property
    def frequency(self) -> Distribution:
        """The distribution of the number of claims."""
        return self._count.dist

    @property
    def severity(self) -> Distribution:
        """The distribution of one claim, after any `attachment` and `limit`."""
        return self._severity

    def _arguments(self) -> dict[str, Any]:
        state = self._state
        attachment, limit = state["terms"] or (None, None)
        parts = {name: described(unwrapped(state[name])) for name in ("frequency", "severity")}
        settings = {"rtol": self.rtol, "max_evaluations": self._settings.budget}
        return parts | {"attachment": attachment, "limit": limit} | settings

    def _branches(self) -> dict[Any, Distribution]:
        is_fixed = not self._count.variance
        return ({} if is_fixed else {"frequency": self.frequency}) | {"severity": self._severity}

    def _title(self) -> str:
        count = self._count
        claims = f"a random number of claims, {count.mean:.6g} on average"
        if not count.variance:
            claims = f"a fixed number of claims, {count.mean:.0f}"
        return f"Compound({claims}, rtol={self.rtol:g})"


def pooled(parts: list[Distribution]) -> list[Distribution]:
    """Return independent risks with their Poisson compounds joined into one, which is exact."""
    chosen = [p for p in parts if isinstance(p, Compound) and p._count.is_poisson and p._count.mean]
    rates = [part._count.mean for part in chosen]
    if len(chosen) < 2 or math.fsum(rates) > MOST_CLAIMS:
        return parts
    claims = mixture([part._severity for part in chosen], rates)
    frequency = unwrapped(chosen[0]._state["frequency"]).dist(math.fsum(rates))
    joined = set(map(id, chosen))
    others = [part for part in parts if id(part) not in joined]
    return [chosen[0]._with_claims(claims, frequency), *others]


def as_compound(dist: Distribution) -> Compound | None:
    """Return a compound, or the one that a multiple of it equals; None for anything else."""
    if isinstance(dist, Compound):
        return dist
    if not isinstance(dist, TransformedTotal) or not (step := dist._step.monotone):
        return None
    is_multiple = step.ramp.is_line and step.ramp(0.0) == 0 and step.threshold == -math.inf
    if not is_multiple or (inner := as_compound(dist._parts[0])) is None:
        return None
    return of_each_claim(inner, dist._step)


def of_each_claim(claims: Compound, step: Transform) -> Compound:
    """Return the compound of a transform of each claim."""
    return claims._with_claims(claims.severity._derived(step))
