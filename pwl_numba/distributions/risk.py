"""Figures that come with their errors."""

from typing import Any, NamedTuple

from pwl_numba.core.naming import public


@public()
class Risk(NamedTuple):
    """VaR and TVaR at one level, with their errors. Each field is an array if the level was one.

    Attributes
    ----------
    value_at_risk, tvar : float
        The two measures.
    value_at_risk_error, tvar_error : float
        Estimates of their absolute errors, meant to cover them at least 95% of the time.
    converged : bool
        Whether both are within `rtol` of their size, or of the spread if that is larger.
    method : str
        What produced them.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> coin = pwl.PiecewiseLinear.from_sample([0, 1])
    >>> risk = pwl.RiskSum([coin, coin], pwl.copulas.Independence()).risk(0.5)
    >>> risk.value_at_risk, round(risk.tvar, 9), risk.method
    (1.0, 1.5, 'convolution')
    """

    value_at_risk: Any
    tvar: Any
    value_at_risk_error: Any
    tvar_error: Any
    converged: Any
    method: Any


@public()
class Estimate(NamedTuple):
    """A probability with its error. Each field is an array if the threshold was one.

    Attributes
    ----------
    cdf, sf : float
        P(S <= s) and P(S > s).
    error : float
        An estimate of the absolute error of both, meant to cover it at least 95% of the time.
    converged : bool
        Whether `error` is within `rtol` times the smaller of the two.
    evaluations : int
        The work done: values of the joint cdf for "aep", and of marginals otherwise.
    method : {"convolution", "lines", "aep", "qmc", "exact"}
        What produced it.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> unit = pwl.PiecewiseLinear([0, 1], [0, 1])
    >>> result = pwl.RiskSum([unit, unit], pwl.copulas.Independence()).estimate(0.5)
    >>> round(result.cdf, 6), result.converged, result.method
    (0.125, True, 'convolution')
    """

    cdf: Any
    sf: Any
    error: Any
    converged: Any
    evaluations: Any
    method: Any
