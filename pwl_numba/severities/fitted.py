"""Distributions that were fitted to claims, and that keep those claims."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pwl_numba.core import accuracy, checks
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.linear import Tabulated
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.transformed import Modelled
from pwl_numba.distributions.transforms.line import Line
from pwl_numba.distributions.transforms.splice import Splice
from pwl_numba.severities import plots
from pwl_numba.severities.claims import ClaimRecords, LogClaims
from pwl_numba.severities.families import Family, GeneralisedPareto, Shapes, family_of
from pwl_numba.severities.likelihood import Likelihood, slopes
from pwl_numba.severities.profile import ProfileConfidence

#: Near the threshold, the uncertain share of large claims matters more than the tail's shape. Its
#: error is the larger where a level leaves more than about this share of the tail.
_NEAR_THRESHOLD = 0.4


@public("pwl_numba.severities")
class FittedSeverity(Modelled):
    """The size of a claim from the ground up, as `fit` returns it.

    It keeps the claims, and is stored with them.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> fitted = pwl.severities.fit([1, 2, 4, 8, 16], "lognormal")
    >>> fitted
    lognormal(mu=1.38629, sigma=0.980258), fitted to 5 claims
    >>> round(fitted.standard_errors["mu"], 4), round(fitted.log_likelihood, 4)
    (0.4384, -13.9265)
    """

    _family: Family
    _records: ClaimRecords
    _shapes: Shapes
    _scale: float

    def __init__(
        self,
        family: str,
        shapes: Sequence[float],
        scale: float,
        claims: Any,
        threshold: Any,
        limit: Any,
    ) -> None:
        records = ClaimRecords.checked(claims, threshold, limit)
        records.require_positive()
        self._keep(family_of(family), records, shapes, scale)

    def _keep(self, family: Family, records: ClaimRecords, shapes: Any, scale: Any) -> None:
        shapes = tuple(checks.as_number(shape, "a shape") for shape in shapes)
        if len(shapes) != len(family.shape_names):
            raise ValueError(
                f"a {family.name} has {len(family.shape_names)} shapes, not {len(shapes)}"
            )
        scale = checks.as_positive(scale, "scale")
        vars(self).update(_family=family, _records=records, _shapes=shapes, _scale=scale)

    @classmethod
    def _at_maximum(cls, likelihood: Likelihood, records: ClaimRecords) -> Any:
        made = cls.__new__(cls)
        made._keep(likelihood.family, records, *likelihood.in_money(likelihood.best))
        vars(made)["_likelihood"] = likelihood
        return made

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._family, LogClaims(self._records))

    @cached_property
    def _model(self) -> Marginal:  # type: ignore[override]
        return self._family.marginal(self._shapes, self._scale)

    def _within_fit(self, p: float) -> tuple[float, float]:
        """Return where the fitted family starts, and its tail probability at a level."""
        return 0.0, 1 - p

    @property
    def _has_infinite_mean(self) -> bool:
        return self._family.tail_index(self._shapes) <= 1

    def _doubts(self) -> list[str]:
        """Return what a user should be told of the fit."""
        found = ["ran to a boundary"] * self._likelihood.is_at_boundary
        return found + ["has an infinite mean"] * self._has_infinite_mean

    @property
    def family(self) -> str:
        """The family's name."""
        return self._family.name

    @property
    def parameters(self) -> dict[str, float]:
        """The estimates, by name."""
        return self._family.parameters(self._shapes, self._scale)

    @property
    def standard_errors(self) -> dict[str, float]:
        """Those of the `parameters`, from the observed information; NaN at a boundary."""
        likelihood = self._likelihood
        if likelihood.covariance is None:
            return dict.fromkeys(self.parameters, math.nan)

        def parameters(point: Floats) -> Floats:
            return np.array(list(self._family.parameters(*likelihood.in_money(point)).values()))

        changes = slopes(parameters, likelihood.best).T @ np.linalg.cholesky(likelihood.covariance)
        return dict(
            zip(self.parameters, np.hypot.reduce(changes, axis=1, initial=0).tolist(), strict=True)
        )

    @property
    def log_likelihood(self) -> float:
        """The logarithm of the likelihood, with densities in the claims' own unit."""
        claims = self._likelihood.claims
        of_logs = self._likelihood.of_member(self._shapes, math.log(self._scale) - claims.centre)
        return of_logs - claims.size * claims.centre

    @property
    def confidence(self) -> ProfileConfidence:
        """Confidence intervals by profile likelihood."""
        return ProfileConfidence(self)

    def plot_fit(self) -> Any:
        """Draw the cdf, and the tail on logarithmic axes, against the claims; return both axes.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> fitted = pwl.severities.fit(pwl.examples.lognormal(500), "gamma")
        >>> [ax.get_yscale() for ax in fitted.plot_fit()]
        ['linear', 'log']
        """
        axes = plots.new_axes(2)
        for ax, tail in zip(axes, (False, True), strict=True):
            plots.draw_fits(ax, self._records, {self.family: self}, tail)
        return axes

    def _data(self) -> dict[str, Any]:
        """Return the arguments that describe the claims."""
        values, threshold, limit = self._records
        return {"claims": values, "threshold": threshold[()], "limit": limit[()]}

    def _arguments(self) -> dict[str, Any]:
        return {"family": self.family, "shapes": self._shapes, "scale": self._scale} | self._data()

    def __reduce__(self) -> Any:
        return type(self), tuple(self._arguments().values())

    def _formula(self) -> str:
        return f"{self.family}({', '.join(f'{k}={v:.6g}' for k, v in self.parameters.items())})"

    def _title(self) -> str:
        return f"{self._formula()}, fitted to {self._records.values.size:,} claims"


@public("pwl_numba.severities")
class FittedTail(FittedSeverity):
    """Claims up to a threshold, and a generalised Pareto tail beyond it, as `fit_tail` returns.

    `parameters`, `standard_errors` and `log_likelihood` are those of the tail.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> fitted = pwl.severities.fit_tail(pwl.examples.pareto(2000), 5)
    >>> fitted.threshold, fitted.tail_probability == fitted.sf(5)
    (5.0, True)
    """

    #: Where the tail starts.
    threshold: float

    def __init__(
        self, shape: float, scale: float, claims: Any, threshold: float, limit: Any
    ) -> None:
        self._keep(GeneralisedPareto(), ClaimRecords.checked(claims, 0, limit), [shape], scale)
        vars(self)["threshold"] = checks.as_number(threshold, "threshold")

    @cached_property
    def _excesses(self) -> ClaimRecords:
        return self._records.excesses(self.threshold)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._family, LogClaims(self._excesses))

    @property
    def tail_probability(self) -> float:
        """The share of the claims that are above the threshold."""
        return self._excesses.values.size / self._records.values.size

    @cached_property
    def _model(self) -> Marginal:  # type: ignore[override]
        body = Tabulated(PiecewiseLinear.from_sample(self._records.values), "the claims")
        excess = self._family.marginal(self._shapes, self._scale)
        tail = Line(self.threshold, 1.0).marginal([excess])
        return Splice(self.threshold, self.tail_probability).marginal([body, tail])

    def _within_fit(self, p: float) -> tuple[float, float]:
        chance = self.tail_probability
        if (q := (1 - p) / chance) >= 1 and (chance < 1 or p):
            raise ValueError(
                f"{f'the level {p:g}' if p else 'the mean'} depends on claims outside the fitted "
                f"tail, which starts at the level {1 - chance:.6g}; use compress(claims).confidence"
            )
        if q > _NEAR_THRESHOLD and chance < 1:
            accuracy.warn(
                f"the level {p:g} is so near the threshold that its interval is too narrow, as it "
                "takes the share of large claims as known; use compress(claims).confidence there"
            )
        return self.threshold, q

    def _arguments(self) -> dict[str, Any]:
        tail = {"shape": self._shapes[0], "scale": self._scale}
        return tail | self._data() | {"threshold": self.threshold}

    def _title(self) -> str:
        counts = self._records.values.size, self._excesses.values.size
        return (
            f"{counts[0] - counts[1]:,} claims up to {self.threshold:g}, then {self._formula()}, "
            f"fitted to {counts[1]:,} claims"
        )
