"""The interface that every distribution in the package shares."""

import functools
import html
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core import checks
from pwl_numba.core.composite import Composite, alike, is_own
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.naming import public
from pwl_numba.core.quadrature import Integrand
from pwl_numba.distributions import plotting
from pwl_numba.distributions.distortions import Distortion
from pwl_numba.distributions.expectation import integral, vectorised
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.outline import as_tree
from pwl_numba.distributions.proofs.sum_bounds import SumBounds
from pwl_numba.distributions.risk import Estimate, Risk
from pwl_numba.distributions.spectral import Blend, distorted_mean, distortion_of
from pwl_numba.distributions.transforms.base import Transform
from pwl_numba.distributions.transforms.condition import Condition
from pwl_numba.distributions.transforms.line import Line
from pwl_numba.distributions.transforms.ramp import Layers

if TYPE_CHECKING:
    from pwl_numba.distributions.piecewise import PiecewiseLinear

DRAWN_LEVELS = 1 / (1 + np.exp(-np.linspace(-7, 9.2, 163)))
SHOWN_LEVELS = np.array([0.5, 0.9, 0.99, 0.995, 0.999])
_HALF_LEVELS = 0.5 * 0.25 ** np.arange(40)


def elementwise(function: Callable[[Floats], Floats], points: Floats) -> Any:
    """Apply a function of vectors to an array of any shape; a scalar gives a float."""
    result = function(frozen(points.reshape(-1)))
    return result.reshape(points.shape) if points.ndim else float(result[0])


def shaped(values: Any, like: Floats) -> Any:
    """Return a vector of results in the shape of the argument; a scalar for a scalar."""
    return values.reshape(like.shape) if like.ndim else values[0].item()


def _with_rounding_error(values: Floats) -> tuple[Floats, Floats]:
    """Return exact values with their error. A search or an integral is good to nine digits."""
    return values, np.where(np.isfinite(values), 1e-9 * np.abs(values), 0)


def shape_of(variance: float, third: float, fourth: float) -> tuple[float, float, float]:
    """Return the standard deviation, skewness and excess kurtosis, from central moments."""
    if not 0 < variance < math.inf:
        return math.sqrt(max(variance, 0)), math.nan, math.nan
    std = math.sqrt(variance)
    return std, third / variance / std, fourth / variance / variance - 3


@public()
class Distribution(Composite, ABC):
    """An immutable distribution on the real line, with the methods of `scipy.stats`.

    `p` is always a cdf level, and no sign is ever flipped. ``a + b * dist`` is the shifted and
    scaled distribution, for any sign of b.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> isinstance(pwl.PiecewiseLinear([0, 10], [0, 1]), pwl.Distribution)
    True
    """

    __array_ufunc__ = None  # makes NumPy scalars defer to the operators below
    #: Whether its values are estimates, so that its transforms must carry their errors.
    _is_estimate = False

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one instead")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _title(self) -> str:
        """Return one line that says what it is, apart from its `_branches`."""
        return (
            repr(self) if type(self).__repr__ is not Distribution.__repr__ else type(self).__name__
        )

    def _branches(self) -> "Mapping[Any, Distribution]":
        """Return the distributions that it is made of, by the names that they are printed with."""
        return {}

    def __repr__(self) -> str:
        return as_tree(self)

    def __eq__(self, other: object) -> bool:
        return self is other or (is_own(self) and alike(self, other))

    def __hash__(self) -> int:
        return hash((type(self).__name__, len(self._branches()))) if is_own(self) else id(self)

    @abstractmethod
    def _cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _sf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _ppf(self, p: Floats) -> Floats: ...

    @abstractmethod
    def _isf(self, q: Floats) -> Floats: ...

    @abstractmethod
    def _tail_mean(self, p: Floats, upper: bool) -> Floats: ...

    @abstractmethod
    def _stop_loss(self, d: Floats) -> Floats: ...

    @abstractmethod
    def mean(self) -> float:
        """Return the mean: infinite if one tail is too heavy, and NaN if both are.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 1, 101], [0, 0.5, 1]).mean()
        25.75
        """

    @abstractmethod
    def support(self) -> tuple[float, float]:
        """Return the least and the greatest value. A singular copula may not reach them.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 1, 101], [0, 0.5, 1]).support()
        (0.0, 101.0)
        """

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        """Return the logarithm of `sf` or `cdf`; near 1, from the other, which has the digits."""
        own, other = (self._sf, self._cdf) if upper else (self._cdf, self._sf)
        tail = own(x)
        with np.errstate(divide="ignore", invalid="ignore"):
            result = np.log(tail)
            if (large := tail > 0.5).any():
                result[large] = np.log1p(-other(frozen(x[large]))) + 0.0
        return result

    def _integral(self, function: Integrand, low: float, high: float) -> tuple[float, float]:
        """Return the integral of a function over [low, high], and that interval's probability."""
        ends, total, mass = np.array([np.nextafter(low, -np.inf), high]), 0.0, 0.0
        for tails, quantile in ((self.cdf(ends), self.ppf), (self.sf(ends)[::-1], self.isf)):
            edges = np.unique(np.clip(_HALF_LEVELS, *np.minimum(tails, 0.5)))
            total += integral(lambda q, f=quantile: function(f(q)), edges[:-1], edges[1:])  # type: ignore[misc]
            mass += edges[-1] - edges[0]
        return total, mass

    def _draw(self, shape: tuple[int, ...], generator: "np.random.Generator") -> Any:
        return self.ppf(np.maximum(generator.random(shape), 2.0**-54))

    def _outline(self) -> tuple[Floats, Floats]:
        """Return points of the cdf to draw."""
        return self.ppf(DRAWN_LEVELS), DRAWN_LEVELS

    def _intervals(self, levels: Any) -> Any:
        """Return the ends of proven intervals for VaR, then for TVaR; None if there are none."""
        return None

    def _html_outline(self) -> tuple[Floats, Floats]:
        return self._outline()

    def _pdf(self, x: Floats) -> Floats:
        raise NotImplementedError(f"{type(self).__name__} has no density")

    def _spectral(self, spectrum: Any) -> float:
        return self._pricer()(distortion_of(spectrum))

    def _pricer(self) -> Callable[[Distortion], float]:
        """Return a function that prices it by any distortion, with no check of the error."""
        return functools.partial(distorted_mean, self._marginal("the distribution"))

    def _marginal(self, name: str, fineness: Any = None) -> Marginal:
        """Return its model. An estimate stands in as a table, as fine as is asked for."""
        from pwl_numba.distributions.marginals.general import General

        return General(self, name)

    def _derived(self, step: Transform) -> Any:
        """Return a transform of this distribution."""
        return self._joined(step, (self,))

    def _joined(self, step: Transform, parts: "tuple[Distribution, ...]") -> "Distribution":
        """Return a transform of some parts, of which this one decides the class of the result."""
        from pwl_numba.distributions.transformed import Transformed

        return Transformed(step, parts)

    def _sf_within(self, x: float, atol: float) -> float:
        """Return P(X > x), where an error up to `atol` is good enough however small that is."""
        return self.sf(x)

    def _mean_with_error(self) -> tuple[float, float]:
        return self.mean(), 0.0

    def _values_at_risk(self, p: Floats) -> tuple[Floats, Floats]:
        """Return VaR with its error."""
        return _with_rounding_error(self._ppf(frozen(p)))

    def _tail_means(self, p: Floats, upper: bool) -> tuple[Floats, Floats]:
        """Return TVaR with its error."""
        return _with_rounding_error(self._tail_mean(frozen(p), upper))

    def _stop_loss_with_error(self, d: Floats) -> tuple[Floats, Floats]:
        """Return the stop loss with its error."""
        return _with_rounding_error(self._stop_loss(frozen(d)))

    def _estimate(self, x: Floats) -> Estimate:
        fields = (np.full(x.size, each) for each in (0.0, True, 0, "exact"))
        return Estimate(self._cdf(x), self._sf(x), *fields)

    def _risk(self, p: Floats) -> Risk:
        fields = (np.full(p.size, each) for each in (0.0, 0.0, True, "exact"))
        return Risk(self._ppf(p), self._tail_mean(p, True), *fields)

    def _as_table(self, accuracy: float) -> "PiecewiseLinear":
        """Do `to_pwl`. By default this and `_layer_table` are left to a transform, 0 + 1 X."""
        return self._joined(Line(0.0, 1.0), (self,))._as_table(accuracy)

    def _layer_table(self, attachment: float, limit: float) -> "PiecewiseLinear":
        return self._joined(Line(0.0, 1.0), (self,))._layer_table(attachment, limit)

    @property
    def _error_bound(self) -> ErrorBound:
        return ErrorBound()

    @property
    def bounds(self) -> Any:
        """Intervals for the same figures of the original samples, if any were compressed."""
        return SumBounds(self)

    def _bounding(self, upper: bool) -> "Distribution":
        """Return a distribution whose quantiles bound the original samples' from above or below.

        It is this one if nothing in it was compressed.
        """
        return self

    def _affine(self, shift: Any, factor: Any, name: str) -> Any:
        if isinstance(shift, Distribution) or isinstance(factor, Distribution):
            raise TypeError(
                "two distributions have no sum or product without their dependence; see RiskSum, "
                "or mixture"
            )
        shift, factor = checks.as_number(shift, name), checks.as_number(factor, name)
        return self if (shift, factor) == (0, 1) else self._derived(Line(shift, factor))

    def __add__(self, shift: float) -> Any:
        return self._affine(shift, 1, "the shift")

    def __mul__(self, factor: float) -> Any:
        return self._affine(0, factor, "the factor")

    def __sub__(self, shift: float) -> Any:
        return self + (
            shift if isinstance(shift, Distribution) else -checks.as_number(shift, "the shift")
        )

    def __truediv__(self, divisor: float) -> Any:
        if divisor == 0:
            raise ZeroDivisionError("cannot divide a distribution by zero")
        return self * (
            divisor
            if isinstance(divisor, Distribution)
            else 1 / checks.as_number(divisor, "the divisor")
        )

    def __neg__(self) -> Any:
        return self * -1

    def __radd__(self, shift: float) -> Any:
        return self + shift

    def __rsub__(self, shift: float) -> Any:
        return -self + shift

    def __rmul__(self, factor: float) -> Any:
        return self * factor

    def to_pwl(self, accuracy: float = 1e-3) -> "PiecewiseLinear":
        """Return a table with the same atoms, and nearly the same VaR and TVaR.

        A `PiecewiseLinear` returns itself. No other table has a certificate, since its error is
        estimated and not proven. If the mean is infinite, only VaR agrees.

        Parameters
        ----------
        accuracy : float
            The relative error allowed in VaR and TVaR. It holds at levels from 0.001 to 0.9999 for
            a sum or a compound, and otherwise from 1e-6 to 1 - 1e-9. A Hermite density reaches
            1 - 1e-6, and needs an accuracy of at least 1e-7. For values near zero the error is
            relative to a small share of the spread. Where the cdf is nearly flat, it is the error
            allowed in the tail's probability.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([stats.expon(), stats.expon()], pwl.copulas.Independence())
        >>> round(total.to_pwl().value_at_risk(0.99), 1)
        6.6
        """
        return self._as_table(checks.as_fraction(accuracy, "accuracy"))

    def layer(self, attachment: float, limit: float = math.inf) -> "PiecewiseLinear":
        """Return the distribution of the loss to a layer, min(max(X - attachment, 0), limit).

        It is a table that keeps the atoms. It is exact for a `PiecewiseLinear`, within `rtol` for a
        sum or a compound, and within a millionth otherwise. As a risk in a sum it counts as the
        layer itself, not as its table.

        Parameters
        ----------
        attachment : float
            Where the layer starts.
        limit : float
            The most that it pays; unlimited by default.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> ceded = pwl.PiecewiseLinear([0, 100], [0, 1]).layer(50, 25)
        >>> ceded.cdf(0), ceded.mean()
        (0.5, 9.375)
        """
        return self._layer_table(*checks.as_layer(attachment, limit))

    def net_of(self, attachment: float, limit: float = math.inf) -> "Distribution":
        """Return the distribution of X less its loss to a layer. It is exact.

        Parameters
        ----------
        attachment : float
            Where the layer starts.
        limit : float
            The most that it pays; unlimited by default.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 100], [0, 1]).net_of(50, 25).mean()
        40.625
        """
        return self._derived(Layers(*Ramp.net_of(*checks.as_layer(attachment, limit))))

    def given_above(self, threshold: float) -> "Distribution":
        """Return the distribution of X given X > `threshold`. It is exact.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> round(pwl.as_distribution(stats.poisson(1)).given_above(0).mean(), 6)
        1.581977
        """
        step = Condition(checks.as_number(threshold, "threshold"))
        result = self._derived(step)
        if not (self._is_estimate or result._is_estimate):
            step.check_digits(self._marginal("the distribution"))
        return result

    def _shape(self) -> tuple[float, float, float]:
        """Return the standard deviation, the skewness and the excess kurtosis."""
        model = self._marginal("the distribution")
        return shape_of(model.variance, model.central_moment(3), model.central_moment(4))

    def stats(self, moments: str = "mv") -> Any:
        """Return the mean, variance, skewness and excess kurtosis named by letters of "mvsk".

        As in SciPy they come in that order, and a single one comes alone.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear.from_sample([1, 5]).stats("mvsk")
        (3.0, 4.0, 0.0, -2.0)
        """
        if not isinstance(moments, str) or not moments or set(moments) - set("mvsk"):
            raise ValueError(f"moments must be made of the letters 'mvsk', not {moments!r}")
        chosen = tuple(self._statistic(letter) for letter in "mvsk" if letter in moments)
        return chosen[0] if len(chosen) == 1 else chosen

    def _statistic(self, letter: str) -> float:
        if letter == "v":
            return self.var()
        return self.mean() if letter == "m" else self._shape()[1 + (letter == "k")]

    def _raw_moment(self, order: int) -> float:
        return self._marginal("the distribution").moment(order, 0.0)

    def moment(self, order: int) -> float:
        """Return the raw moment E[X**order], for a whole order up to 1,000.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 3], [0, 1]).moment(2)
        3.0
        """
        order = checks.as_count(order, "order", most=1000)
        return self._raw_moment(order) if order else 1.0

    def var(self) -> float:
        """Return the variance. For the value at risk see `value_at_risk`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear.from_sample([1, 5]).var()
        4.0
        """
        return self._variance()

    def std(self) -> float:
        """Return the standard deviation. For a table of another distribution, it is that one's.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear.from_sample([1, 5]).std()
        2.0
        """
        return self._std()

    def _variance(self) -> float:
        return math.prod([self.std()] * 2)

    def _std(self) -> float:
        return self._shape()[0]

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density. Atoms do not show in it.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 1, 101], [0, 0.5, 1]).pdf(50)
        0.005
        """
        return elementwise(self._pdf, checks.as_floats(x, "x"))

    def _logpdf(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(self._pdf(x))

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the logarithm of `pdf`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> round(pwl.HermiteDensity([1, 0]).logpdf(50), 3)
        -1250.919
        """
        return elementwise(self._logpdf, checks.as_floats(x, "x"))

    def cdf(self, x: ArrayLike) -> Any:
        """Return P(X <= x).

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 10], [0, 1]).cdf([2.5, 20])
        array([0.25, 1.  ])
        """
        return elementwise(self._cdf, checks.as_floats(x, "x"))

    def sf(self, x: ArrayLike) -> Any:
        """Return P(X > x), computed from the upper end so that small values keep their digits.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 10], [0, 1]).sf(7.5)
        0.25
        """
        return elementwise(self._sf, checks.as_floats(x, "x"))

    def logcdf(self, x: ArrayLike) -> Any:
        """Return the logarithm of `cdf`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> round(pwl.HermiteDensity([1, 0]).logcdf(-50), 3)
        -1254.831
        """
        return elementwise(lambda v: self._log_tail(v, False), checks.as_floats(x, "x"))

    def logsf(self, x: ArrayLike) -> Any:
        """Return the logarithm of `sf`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 1], [0, 1]).logsf([1e-20, 1])
        array([-1.e-20,    -inf])
        """
        return elementwise(lambda v: self._log_tail(v, True), checks.as_floats(x, "x"))

    def ppf(self, p: ArrayLike) -> Any:
        """Return the least x with ``cdf(x) >= p``; NaN outside [0, 1], as in SciPy.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 1, 5, 6], [0, 0.5, 0.5, 1]).ppf(0.5)
        1.0
        """
        return elementwise(self._ppf, checks.as_floats(p, "p"))

    def isf(self, q: ArrayLike) -> Any:
        """Return ``ppf(1 - q)`` without losing the digits of a small `q`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([-1, 0], [0, 1]).isf(1e-20)
        -1e-20
        """
        return elementwise(self._isf, checks.as_floats(q, "q"))

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        """Draw random values.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result; by default one float.
        random_state : int, Generator or RandomState, optional
            The seed or source of randomness.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 10], [0, 1]).rvs((2, 3), random_state=0).shape
        (2, 3)
        """
        return self._draw(checks.as_shape(size), checks.as_generator(random_state))

    def median(self) -> float:
        """Return ``ppf(0.5)``.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 10], [0, 1]).median()
        5.0
        """
        return float(self.ppf(0.5))

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """Return the ends of the interval that leaves equal probability on each side.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 10], [0, 1]).interval(0.5)
        (2.5, 7.5)
        """
        outside = (1 - checks.as_levels(confidence, "confidence")) / 2
        return self.ppf(outside), self.isf(outside)

    def value_at_risk(self, p: ArrayLike) -> Any:
        """Return the lower quantile at level `p`. Unlike `ppf`, refuse a level outside [0, 1].

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear.from_sample([10, 20, 30, 40]).value_at_risk(0.75)
        30.0
        """
        return elementwise(self._ppf, checks.as_levels(p))

    def tvar(self, p: ArrayLike, tail: str = "upper") -> Any:
        r"""Return the tail value at risk, or expected shortfall.

        .. math:: \mathrm{TVaR}(p) = \frac{1}{1 - p} \int_p^1 \mathrm{VaR}(u) \, du

        Parameters
        ----------
        p : array_like
            Cdf levels in [0, 1].
        tail : {"upper", "lower"}
            Average the quantile function over (p, 1), or over (0, p).

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> dist = pwl.PiecewiseLinear.from_sample([10, 20, 30, 40])
        >>> dist.tvar(0.5), dist.tvar(0.5, tail="lower")
        (35.0, 15.0)
        """
        upper = checks.as_choice(tail, "tail", ("upper", "lower")) == "upper"
        return elementwise(lambda levels: self._tail_mean(levels, upper), checks.as_levels(p))

    def risk(self, p: ArrayLike) -> Risk:
        """Return VaR and TVaR at level `p`, with their errors. Those are 0 unless it is estimated.

        A table from `to_pwl` or `layer` gives its own figures. For the errors of the model behind
        it, ask that model.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 10], [0, 1]).risk(0.5)[:2]
        (5.0, 7.5)
        """
        levels = checks.as_levels(p)
        return Risk(*(shaped(each, levels) for each in self._risk(levels.reshape(-1))))

    def estimate(self, s: ArrayLike) -> Estimate:
        """Return the cdf and sf at `s`, with their error and how they were found.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> result = pwl.RiskSum([stats.norm()] * 2, pwl.copulas.Gaussian(0.5)).estimate(3**0.5)
        >>> result.method, bool(abs(result.cdf - stats.norm.cdf(1)) <= result.error)
        ('convolution', True)
        """
        points = checks.as_floats(s, "s")
        return Estimate(*(shaped(each, points) for each in self._estimate(points.reshape(-1))))

    def _upper_quantile(self, q: Floats) -> Floats:
        """Return the greatest value that is reached with probability `q` or more."""
        return self._isf(frozen(np.where(q < 1, q - np.minimum(3e-12, 3e-6 * q), q)))

    def return_level(self, years: ArrayLike, kind: str = "value") -> Any:
        """Return the loss that is reached once in so many years, or the mean of those years.

        For N simulated years it is the k-th largest, with k = N / years rounded up. That is the
        upper quantile at ``1 - 1 / years``. Where k is whole, `value_at_risk` is the next smaller.

        Parameters
        ----------
        years : array_like
            Return periods, of 1 or more.
        kind : {"value", "tvar"}
            The level itself, or TVaR there: the mean of the k largest.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> dist = pwl.PiecewiseLinear.from_sample(range(1, 1001))
        >>> dist.return_level(200), dist.value_at_risk(0.995), dist.return_level(200, "tvar")
        (996.0, 995.0, 998.0)
        """
        periods = checks.as_floats(years, "years")
        if (periods < 1).any():
            raise ValueError(
                f"years must be 1 or more, not {periods.min():g}; for a level p, pass 1 / (1 - p)"
            )
        if checks.as_choice(kind, "kind", ("value", "tvar")) == "tvar":
            return self.tvar(1 - 1 / periods)
        return elementwise(self._upper_quantile, np.asarray(1 / periods))

    def plot_return_levels(self, years: float = 10_000, ax: Any = None) -> Any:
        """Draw the exceedance curve and its tail means, on a logarithmic axis of up to `years`.

        The curves of a sample stop at the return period of its largest value.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.compress(range(100)).plot_return_levels(100).get_xscale()
        'log'
        """
        periods = plotting.return_periods(years, self._observed_years)
        curves = zip(("return level", "mean beyond it"), self._return_curves(periods), strict=True)
        return plotting.draw_return_curves(periods, dict(curves), ax)

    @property
    def _observed_years(self) -> float:
        """The longest return period that its data can show; infinite for a model."""
        return math.inf

    def _return_curves(self, years: Floats) -> tuple[Floats, Floats]:
        return self.return_level(years), self.return_level(years, "tvar")

    def stop_loss(self, d: ArrayLike) -> Any:
        """Return the expected excess over a deductible, E[max(X - d, 0)].

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear([0, 10], [0, 1]).stop_loss(5)
        1.25
        """
        return elementwise(self._stop_loss, checks.as_floats(d, "d"))

    def spectral(self, spectrum: Callable[..., Any] | Mapping[float, float]) -> float:
        """Return the integral of the quantile function against a risk spectrum.

        Parameters
        ----------
        spectrum : Distortion, callable or mapping
            One of `pwl_numba.distortions`, which gives a price. Or a non-negative function of the
            cdf level that integrates to 1; it is integrated numerically. Or ``{p: weight}``, for
            that blend of upper TVaRs. A measure that diverges is infinite.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> dist = pwl.PiecewiseLinear([0, 12], [0, 1])
        >>> round(dist.spectral(lambda p: 2 * p), 9), dist.spectral({0: 0.5, 0.5: 0.5})
        (8.0, 7.5)
        """
        if isinstance(spectrum, Mapping):
            blend = Blend(spectrum)
            return blend.mean_of(self.tvar(blend.levels))
        if isinstance(spectrum, Distortion) and spectrum._level is not None:
            return self.tvar(spectrum._level)
        return self._spectral(spectrum)

    def expect(
        self,
        func: Callable[..., Any] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
    ) -> float:
        """Return the mean of ``func(X)``, by adaptive quadrature; atoms count exactly.

        Parameters
        ----------
        func : callable, optional
            A function of an array, or of one number; by default the identity.
        lb, ub : float, optional
            Count only the values from `lb` to `ub`, both included.
        conditional : bool
            Divide by the probability of those values.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> dist = pwl.PiecewiseLinear.from_sample([10, 20, 30, 40])
        >>> dist.expect(lambda x: x**2), dist.expect(lb=30, conditional=True)
        (750.0, 35.0)
        """
        if func is not None and not callable(func):
            raise TypeError(f"func must be a function of the value, not {func!r:.40}")
        low = -math.inf if lb is None else checks.as_number(lb, "lb", infinite=True)
        high = math.inf if ub is None else checks.as_number(ub, "ub", infinite=True)
        if low > high:
            raise ValueError(f"lb must not exceed ub, but {low:g} > {high:g}")
        conditional = checks.as_flag(conditional, "conditional")
        if func is None and (low, high) == (-math.inf, math.inf):
            return self.mean()
        total, mass = self._integral(vectorised(func or (lambda x: x)), low, high)
        if conditional and not mass > 0:
            raise ValueError(f"the values from {low:g} to {high:g} have no probability; widen them")
        return float(total / mass if conditional else total)

    def _repr_html_(self) -> str:
        sketch = plotting.svg(*self._html_outline())
        table = ""
        if (intervals := self._intervals(SHOWN_LEVELS)) is not None:
            table = plotting.table(
                SHOWN_LEVELS, self.ppf(SHOWN_LEVELS), self.tvar(SHOWN_LEVELS), intervals
            )
        return f"<div><pre>{html.escape(repr(self))}</pre>{sketch}{table}</div>"

    def plot(self, sample: ArrayLike | None = None, ax: Any = None, *, tail: bool = False) -> Any:
        """Draw the cdf with matplotlib (the ``plot`` extra), with what a certificate proves.

        Parameters
        ----------
        sample : array_like, optional
            A sample to draw behind it.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        tail : bool
            Draw P(X > x) on a logarithmic scale instead, to show the upper tail.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.compress(range(100)).plot(range(100)).get_ylabel()
        'P(X ≤ x)'
        """
        values = None
        if sample is not None:
            values = checks.as_vector(sample, "sample")
            checks.require_finite(values, "sample")
        ax = plotting.draw(*self._outline(), type(self).__name__, values, ax, tail)
        levels = np.union1d(DRAWN_LEVELS, plotting.CAPITAL_LEVEL)
        if (intervals := self._intervals(levels)) is not None:
            plotting.draw_bounds(ax, levels, intervals, tail)
        return ax


def plot_return_curves(dists: Mapping[str, Distribution], years: float, ax: Any) -> Any:
    """Draw the return levels of named distributions in one plot."""
    periods = plotting.return_periods(years, max(dist._observed_years for dist in dists.values()))
    curves = {name: dist._return_curves(periods)[0] for name, dist in dists.items()}
    return plotting.draw_return_curves(periods, curves, ax)


def checked_parts(parts: Any) -> tuple[Distribution, ...]:
    """Return the parts of a transform, which may have come from a file."""
    if not (parts and all(isinstance(part, Distribution) for part in parts)):
        raise TypeError("the parts of a transform must be distributions")
    return tuple(parts)


def derived(step: Transform, parts: tuple[Distribution, ...]) -> Distribution:
    """Return a transform of some parts. It is an estimate if any part is."""
    if len(parts) == 1 and step.monotone:
        return parts[0]._derived(step)
    return max(parts, key=lambda part: part._is_estimate)._joined(step, parts)


def bounding(
    whole: Distribution, step: Transform, parts: tuple[Distribution, ...], upper: bool
) -> Distribution:
    """Do `Distribution._bounding` for a `whole` that is a transform of some parts."""
    bounds = tuple(part._bounding(upper) for part in parts)
    if all(bound is part for bound, part in zip(bounds, parts, strict=True)):
        return whole
    if step.reverses_order():
        bounds = tuple(part._bounding(not upper) for part in parts)
    return derived(step, bounds)
