"""Fit a family, all families, or a tail."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core import accuracy, checks
from pwl_numba.severities.claims import ClaimRecords, LogClaims
from pwl_numba.severities.comparison import SeverityComparison
from pwl_numba.severities.families import FAMILIES, GeneralisedPareto, family_of
from pwl_numba.severities.fitted import FittedSeverity, FittedTail
from pwl_numba.severities.likelihood import Likelihood

LEAST_EXCESSES = 10
_EQUAL = 1e-9  # claims whose logarithms spread less are all of one size


def _logs(records: ClaimRecords, which: str = "claims") -> LogClaims:
    claims = LogClaims(records)
    if claims.spread < _EQUAL:
        raise ValueError(f"a fit needs at least two {which} of different sizes, below their limits")
    return claims


def _checked(claims: Any, threshold: Any, limit: Any) -> tuple[ClaimRecords, LogClaims]:
    records = ClaimRecords.checked(claims, threshold, limit)
    records.require_positive()
    return records, _logs(records)


def _with_warning(fitted: Any, other_choice: str) -> Any:
    if fitted._likelihood.is_at_boundary:
        accuracy.warn(
            f"the fit of a {fitted.family} ran to a boundary of the family, so the claims do not "
            f"determine its parameters, {fitted._formula()}; {other_choice}"
        )
    if fitted._has_infinite_mean:
        accuracy.warn(
            f"the fitted {fitted._formula()} has an infinite mean, and so an infinite TVaR; cap "
            f"the claims with net_of(cap), or {other_choice}"
        )
    return fitted


def compare(
    claims: ArrayLike, *, threshold: ArrayLike = 0, limit: ArrayLike = math.inf
) -> SeverityComparison:
    """Fit every family to the claims, and rank the fits. The arguments are those of `fit`.

    It gives no warnings. Its table notes a fit that ran to a boundary or has an infinite mean.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> pwl.severities.compare(pwl.examples.lognormal(5000)).best.family
    'lognormal'
    """
    records, logs = _checked(claims, threshold, limit)
    likelihoods = [Likelihood(family, logs) for family in FAMILIES.values()]
    return SeverityComparison([FittedSeverity._at_maximum(each, records) for each in likelihoods])


def fit(
    claims: ArrayLike, family: Any = None, *, threshold: ArrayLike = 0, limit: ArrayLike = math.inf
) -> FittedSeverity:
    """Fit the size of a claim from the ground up, by maximum likelihood.

    Parameters
    ----------
    claims : array_like
        Up to ten million positive amounts, from the ground up.
    family : str, optional
        "lognormal", "gamma", "weibull", "lomax", "pareto", "loglogistic" or "burr". By default it
        is the best in `compare`.
    threshold : float or array_like
        Claims under this were never reported. For the reported claims alone, use `given_above`
        on the result.
    limit : float or array_like
        A claim at its limit is known only to be at least that.

    Warns
    -----
    AccuracyWarning
        If the fit runs to a boundary of its family, or has an infinite mean.

    References
    ----------
    Klugman, Panjer and Willmot (2019), Loss Models: From Data to Decisions, chapter 11.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> losses = pwl.examples.lognormal(5000)
    >>> fitted = pwl.severities.fit(losses[losses > 9], "lognormal", threshold=9)
    >>> round(fitted.mean(), 1), round(fitted.std(), 1)
    (10.0, 1.0)
    """
    if family is None:
        fitted = compare(claims, threshold=threshold, limit=limit).best
    else:
        chosen, (records, logs) = family_of(family), _checked(claims, threshold, limit)
        fitted = FittedSeverity._at_maximum(Likelihood(chosen, logs), records)
    return _with_warning(fitted, "see severities.compare for another family")


def tail_above(records: ClaimRecords, threshold: float) -> FittedTail:
    """Do `fit_tail`, with no warning."""
    excesses = records.excesses(threshold)
    if (count := excesses.values.size) < LEAST_EXCESSES:
        largest = np.sort(records.values)[-LEAST_EXCESSES:]
        remedy = (
            f"choose one below {largest[0]:g}" if largest.size == LEAST_EXCESSES else "add claims"
        )
        raise ValueError(
            f"too few claims are above the threshold of {threshold:g}: {count}, where a tail needs "
            f"{LEAST_EXCESSES}; {remedy}"
        )
    likelihood = Likelihood(GeneralisedPareto(), _logs(excesses, "large claims"))
    fitted = FittedTail._at_maximum(likelihood, records)
    vars(fitted)["threshold"] = threshold
    return fitted


def fit_tail(claims: ArrayLike, threshold: float, *, limit: ArrayLike = math.inf) -> FittedTail:
    """Keep the claims up to a threshold as they are, and fit a generalised Pareto tail beyond it.

    Parameters
    ----------
    claims : array_like
        All the claims, small and large.
    threshold : float
        At least 10 claims must be above it. `plot_thresholds` helps to choose it.
    limit : float or array_like
        As for `fit`. No claim may be capped at or below the threshold.

    References
    ----------
    McNeil (1997), Estimating the tails of loss severity distributions using extreme value theory,
    ASTIN Bulletin 27(1).

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> fitted = pwl.severities.fit_tail(pwl.examples.pareto(20_000), 5)
    >>> round(fitted.parameters["shape"], 1)
    0.6
    """
    records, start = (
        ClaimRecords.checked(claims, 0, limit),
        checks.as_number(threshold, "threshold"),
    )
    checks.require_rows(
        ~(records.is_capped & (records.values <= start)),
        "a claim is at a limit that is not above the threshold",
        "it may belong to the tail, so choose a lower threshold, or leave out its policy",
        claim=records.values,
    )
    return _with_warning(tail_above(records, start), "see plot_thresholds for another threshold")
