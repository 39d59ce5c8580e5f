"""Distributions that are given by a mean and a coefficient of variation."""

import math
from collections.abc import Callable

from scipy import optimize, special

from pwl_numba.core import checks
from pwl_numba.distributions.base import Distribution
from pwl_numba.risks.adapted import Adapted
from pwl_numba.samples.column_names import letters

#: The name of a family of SciPy's, its shapes, and its location and scale by name.
Recipe = tuple[str, list[float], dict[str, float]]
_CVS = 1e-6, 1e3  # the range in which every family keeps its digits


def _root(log_ratio: Callable[[float], float], cv: float, most: float) -> float:
    """Return the argument, up to `most`, at which log(E X² / (E X)²) fits a cv."""
    return optimize.brentq(lambda x: log_ratio(x) - math.log1p(cv**2), 1e-9, most, xtol=1e-300)


def _lognormal(mean: float, cv: float) -> Recipe:
    return "lognorm", [math.sqrt(math.log1p(cv**2))], {"scale": mean / math.hypot(1, cv)}


def _gamma(mean: float, cv: float) -> Recipe:
    return "gamma", [cv**-2], {"scale": mean * cv**2}


def _weibull(mean: float, cv: float) -> Recipe:
    power = _root(lambda x: special.gammaln(1 + 2 * x) - 2 * special.gammaln(1 + x), cv, 30)
    return "weibull_min", [1 / power], {"scale": mean / math.gamma(1 + power)}


def _lomax(mean: float, cv: float) -> Recipe:
    if cv <= 1:
        raise ValueError(f"a Lomax has a cv above 1, not {cv:g}; use 'gamma' or 'lognormal'")
    shape = 2 * cv**2 / (cv**2 - 1)
    return "lomax", [shape], {"scale": mean * (shape - 1)}


def _pareto(mean: float, cv: float) -> Recipe:
    shape = 1 + math.hypot(1, 1 / cv)
    return "pareto", [shape], {"scale": mean * (shape - 1) / shape}


def _loglogistic(mean: float, cv: float) -> Recipe:
    angle = _root(lambda x: math.log(math.tan(x) / x), cv, math.pi / 2)
    # This is SciPy's "fisk", whose own sf loses its digits in the tail.
    return "burr12", [math.pi / angle, 1], {"scale": mean * math.sin(angle) / angle}


def _normal(mean: float, cv: float) -> Recipe:
    return "norm", [], {"loc": mean, "scale": mean * cv}


def _negative_binomial(mean: float, cv: float) -> Recipe:
    dispersion = mean * cv**2  # the variance over the mean
    if math.isclose(dispersion, 1, rel_tol=1e-9):
        return "poisson", [mean], {}
    if dispersion < 1:
        raise ValueError(
            f"a negative binomial with a mean of {mean:g} has a cv of at least {mean**-0.5:.6g}, "
            f"which is a Poisson's, not {cv:g}; cv is that of the count, not of its rate"
        )
    return "nbinom", [mean / (dispersion - 1), 1 / dispersion], {}


_FAMILIES = {
    "lognormal": _lognormal,
    "gamma": _gamma,
    "weibull": _weibull,
    "lomax": _lomax,
    "pareto": _pareto,
    "loglogistic": _loglogistic,
    "normal": _normal,
    "negative_binomial": _negative_binomial,
}


def from_mean_and_cv(family: str, mean: float, cv: float) -> Distribution:
    """Return the member of a family that has a mean and a coefficient of variation.

    Parameters
    ----------
    family : str
        "lognormal", "gamma", "weibull", "lomax", "pareto", "loglogistic", "normal", or for
        a number of claims "negative_binomial".
    mean : float
        It must be positive.
    cv : float
        The standard deviation over the mean, from 1e-6 to 1,000.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> reserve = pwl.from_mean_and_cv("lognormal", 1500, 0.08)
    >>> round(reserve.mean(), 6), round(reserve.std(), 6)
    (1500.0, 120.0)
    """
    from scipy import stats  # slow to import

    names = {letters(name): name for name in _FAMILIES}
    family = checks.as_choice(names.get(letters(family), family), "family", _FAMILIES)
    mean, cv = checks.as_positive(mean, "mean"), checks.as_positive(cv, "cv")
    if not _CVS[0] <= cv <= _CVS[1]:
        raise ValueError(f"cv must be from {_CVS[0]:g} to {_CVS[1]:g}, not {cv:g}")
    name, shapes, others = _FAMILIES[family](mean, cv)
    return Adapted(getattr(stats, name)(*shapes, **others))
