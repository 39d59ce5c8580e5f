"""The total of a random number of claims."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.aggregation.methods.base import Settings
from pwl_numba.aggregation.models.fineness import Fineness
from pwl_numba.aggregation.models.largest import LargestClaim
from pwl_numba.aggregation.models.sources import USUAL_EFFORT, Effort, claim_simulator, source_of
from pwl_numba.aggregation.models.total import Total, TransformedTotal
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.aggregation.portfolios.claims import Claims
from pwl_numba.aggregation.portfolios.counts import Count
from pwl_numba.aggregation.portfolios.image import Image
from pwl_numba.core import checks
from pwl_numba.core.jit import Floats, Ints
from pwl_numba.core.naming import public
from pwl_numba.core.progress import Progress
from pwl_numba.distributions.base import Distribution, plot_return_curves
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.transforms.base import Monotone, Transform
from pwl_numba.distributions.transforms.mixture import Mixture
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.risks.adapted import distribution_of, mixture, unwrapped
from pwl_numba.risks.events import EventLoss
from pwl_numba.risks.scipy_laws import described
from pwl_numba.simulation import years as simulated
from pwl_numba.simulation.simulators import ClaimYears
from pwl_numba.simulation.streams import as_years, meter_of, seed_of

MOST_CLAIMS = 1e7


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

    @classmethod
    def from_events(
        cls,
        rate: ArrayLike,
        mean: ArrayLike,
        sd: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        *,
        rtol: float = 1e-4,
        cap_sd: bool = False,
    ) -> "Compound":
        """Build a year's loss from a catastrophe model's table of up to a million events.

        Parameters
        ----------
        rate, mean : array_like
            Each event's Poisson rate for a year, and its mean loss.
        sd, exposure : array_like, optional
            The secondary uncertainty. An event's loss is then its exposure times a beta variable,
            with that mean and standard deviation. Without `sd`, the loss is the mean.
        rtol : float
            As for `RiskSum`.
        cap_sd : bool
            Accept deviations that no beta variable can have. Such a loss keeps its mean, and gets
            the greatest possible deviation: it is either 0 or its exposure.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> year = pwl.Compound.from_events(1.6 / 3, [100, 200, 1100], [100, 150, 600], 2500)
        >>> round(year.mean(), 2), round(year.largest_claim.return_level(100), 1)
        (746.67, 2282.8)
        """
        from scipy import stats  # slow to import

        loss = EventLoss(rate, mean, sd, exposure, cap_sd)
        return cls(stats.poisson(loss.total_rate), loss, rtol=rtol)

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
        return Image(gains._calculation(), Monotone(sign=-1), gains._ask)

    def _with_bounding_inputs(self, upper: bool) -> "Compound":
        self._count.require_exact()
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

    def _simulator(self, effort: Effort) -> ClaimYears | None:
        return claim_simulator(ClaimYears, self._count, self._severity, effort)

    def simulate_events(
        self, years: int, random_state: Any = None, *, progress: Progress | bool | None = None
    ) -> tuple[Ints, Floats]:
        """Simulate the claims of some years. Return the period of each, from 1, and its loss.

        The arguments are as for `simulate`. A year with no claim has no row.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.Compound(2, 5).simulate_events(3)
        (array([1, 1, 2, 2, 3, 3]), array([5., 5., 5., 5., 5., 5.]))
        """
        years, seed = as_years(years), seed_of(random_state)
        return simulated.events(claims_of(self), years, seed, meter_of(years, progress))

    @property
    def frequency(self) -> Distribution:
        """The distribution of the number of claims."""
        return self._count.dist

    @property
    def severity(self) -> Distribution:
        """The distribution of one claim, after any `attachment` and `limit`."""
        return self._severity

    @property
    def largest_claim(self) -> Distribution:
        """The year's largest claim, or 0 if it has none. Its return levels are the OEP curve."""
        return self._memo(
            "largest", lambda: LargestClaim(self.frequency, self._severity, self.rtol)
        )

    def plot_exceedance(self, years: float = 1000, ax: Any = None) -> Any:
        """Draw the aggregate and the occurrence curve up to a return period; return the axes.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> year = pwl.Compound.from_events([0.5, 0.1], [10, 80])
        >>> [line.get_label() for line in year.plot_exceedance().lines[:2]]
        ['aggregate', 'occurrence']
        """
        return plot_return_curves({"aggregate": self, "occurrence": self.largest_claim}, years, ax)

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


def as_compounds(dist: Distribution) -> list[tuple[float, Compound]] | None:
    """Return a distribution as a mixture of compounds, with their probabilities; else None.

    It may be a compound, a multiple or a mixture of such, or a certain loss of 0.
    """
    if isinstance(dist, Compound):
        return [(1.0, dist)]
    if not isinstance(dist, TransformedTotal):
        return [(1.0, Compound(0, 0))] if dist.support() == (0, 0) else None
    step, parts = dist._step, [as_compounds(part) or [] for part in dist._parts]
    if not all(parts):
        return None
    if isinstance(step, Mixture):
        pairs = zip(np.divide(step.weights, sum(step.weights)).tolist(), parts, strict=True)
        return [(weight * chance, each) for weight, part in pairs for chance, each in part]
    if not (form := step.monotone) or form.threshold > -math.inf:
        return None
    is_multiple = form.ramp.is_line and form.ramp(0.0) == 0
    return (
        [(chance, of_each_claim(each, step)) for chance, each in parts[0]] if is_multiple else None
    )


def joined(mixed: list[tuple[float, Compound]]) -> list[tuple[float, Compound]]:
    """Join a mixture of compounds into one compound, if only their numbers of claims differ."""
    chances, parts = zip(*mixed, strict=True)
    first, *others = [part for part in parts if part._count.mean] or parts
    if len(parts) == 1 or any(part.severity != first.severity for part in others):
        return mixed
    return [
        (1.0, first._with_claims(first.severity, mixture([p.frequency for p in parts], chances)))
    ]


def of_each_claim(claims: Compound, step: Transform) -> Compound:
    """Return the compound of a transform of each claim."""
    return claims._with_claims(claims.severity._derived(step))


def claims_of(year: Compound) -> ClaimYears:
    """Return what draws a compound's single claims, however many a year has."""
    claim = source_of(year.severity, USUAL_EFFORT, "severity")
    return year._memo("claims", lambda: ClaimYears(year._count.risk, claim))
