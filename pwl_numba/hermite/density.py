"""A smooth density fitted to a sample."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pwl_numba.core import checks
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.naming import public
from pwl_numba.core.quadrature import Integrand
from pwl_numba.distributions.base import ClosedForm
from pwl_numba.distributions.expectation import integral
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.thinning import thin, value_scale
from pwl_numba.hermite import fitting
from pwl_numba.hermite.constraints import MOST_DEGREE, Constraint
from pwl_numba.hermite.expansion import Expansion, mirror, moment_rows
from pwl_numba.hermite.solve import DIP
from pwl_numba.hermite.standardised import Standardised
from pwl_numba.samples.sample import as_sample


def _as_coefficients(data: ArrayLike, name: str) -> Floats:
    values = checks.as_vector(data, name)
    checks.require_finite(values, name)
    if not 2 <= values.size <= MOST_DEGREE + 1 or values[0] != 1 or np.abs(values).max() > 1e20:
        raise ValueError(f"{name} must be 1 followed by 1 to {MOST_DEGREE} numbers within 1e20")
    return frozen(values.copy())


@public()
class HermiteDensity(ClosedForm):
    r"""A normal density times a polynomial. Make one with `fit`.

    .. math:: f(x) = \frac{\varphi(z)}{\mathrm{scale}} \sum_{k=0}^n c_k \mathrm{He}_k(z),
        \quad z = \frac{x - \mathrm{loc}}{\mathrm{scale}}

    The polynomials are orthonormal and have the paper's sign: :math:`\mathrm{He}_1(z) = -z`.

    Parameters
    ----------
    coefficients : array_like
        c_0 = 1, then c_1 to c_n.
    loc, scale : float
        The mean and standard deviation of the sample that was fitted.
    smoothing : float
        The q of the fit.
    sample_coefficients : array_like, optional
        The sample's own means of the He_k, for `wisd`; by default `coefficients`.
    nonnegative : bool
        Whether this is a true density, which is checked. If so, dips under 1e-13 read as 0.

    References
    ----------
    Marumo and Wolff (2015), Density approximation with orthogonal expansions under constraints.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> pwl.HermiteDensity([1, 0, 0], loc=10, scale=2)
    HermiteDensity(degree 2, smoothing 0, mean 10, std 2)
    """

    #: The mean and the standard deviation of the sample.
    loc: float
    scale: float
    #: The weight q of curvature against fit, from 0 to 1.
    smoothing: float
    #: Whether this is a true density.
    nonnegative: bool
    #: c_0 to c_n, and the sample's own.
    coefficients: Floats
    sample_coefficients: Floats

    def __init__(
        self,
        coefficients: ArrayLike,
        loc: float = 0.0,
        scale: float = 1.0,
        *,
        smoothing: float = 0.0,
        sample_coefficients: ArrayLike | None = None,
        nonnegative: bool = False,
    ) -> None:
        own = coefficients if sample_coefficients is None else sample_coefficients
        vars(self).update(
            coefficients=_as_coefficients(coefficients, "coefficients"),
            loc=checks.as_number(loc, "loc"),
            scale=checks.as_positive(scale, "scale"),
            smoothing=float(
                checks.as_levels(checks.as_number(smoothing, "smoothing"), "smoothing")
            ),
            sample_coefficients=_as_coefficients(own, "sample_coefficients"),
            nonnegative=checks.as_flag(nonnegative, "nonnegative"),
        )
        if self.sample_coefficients.size != self.coefficients.size:
            raise ValueError("sample_coefficients must be as long as coefficients")
        if self.nonnegative and self._lowest < -2 * DIP:
            raise ValueError(f"nonnegative is set, but the density falls to {self._lowest:.3g}")

    def __getstate__(self) -> dict[str, Any]:
        names = ("coefficients", "loc", "scale", "smoothing", "sample_coefficients", "nonnegative")
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        HermiteDensity.__init__(self, **state)

    @classmethod
    def fit(
        cls,
        sample: ArrayLike,
        *,
        degree: int | str = 60,
        smoothing: float | str = "auto",
        constraints: Iterable[Constraint] = (),
        nonnegative: bool = True,
        extent: float = 6.0,
        weights: ArrayLike | None = None,
        nan_policy: str = "raise",
    ) -> "HermiteDensity":
        """Fit a density to a sample whose tails are not much heavier than a normal's.

        Parameters
        ----------
        sample : array_like
            The values.
        degree : int or "auto"
            Up to 200. "auto" stops where the smoothed series has converged.
        smoothing : float or "auto"
            The paper's q: 0 gives the naive expansion and 1 a normal density. "auto" is the least q
            for which the paper's solution is non-negative within `extent`; if there is none and
            `nonnegative` is set, the q that leaves least negative mass.
        constraints : iterable
            Any of `pwl_numba.constraints`. Redundant ones are accepted.
        nonnegative : bool
            Return the best true density on the whole line. With False, return the paper's closed
            form, which is usually slightly negative far out.
        extent : float
            The range for ``smoothing="auto"``, in standard deviations.
        weights : array_like, optional
            A non-negative weight for each value.
        nan_policy : {"raise", "omit"}
            What to do with missing values.

        Raises
        ------
        ValueError
            If the sample is too heavy-tailed, or constraints contradict each other.

        Examples
        --------
        >>> import numpy as np
        >>> import pwl_numba as pwl
        >>> returns = np.random.default_rng(0).standard_t(10, 500)
        >>> wanted = [pwl.constraints.Moments(4), pwl.constraints.TailMean(0.02, "lower")]
        >>> density = pwl.HermiteDensity.fit(returns, constraints=wanted)
        >>> bool(np.isclose(density.tvar(0.02, "lower"), np.sort(returns)[:10].mean()))
        True
        """
        options = fitting.check_options(degree, smoothing, constraints, nonnegative, extent)
        data = Standardised(as_sample(sample, weights, nan_policy))
        coefficients, q, naive = fitting.fit(data, options)
        return cls(
            coefficients,
            data.loc,
            data.scale,
            smoothing=q,
            sample_coefficients=naive,
            nonnegative=nonnegative,
        )

    @property
    def degree(self) -> int:
        """The degree n of the polynomial."""
        return self.coefficients.size - 1

    @property
    def wisd(self) -> float:
        """The weighted integrated squared difference from the sample's cdf, up to `degree`.

        Later terms do not depend on the fit; `full_wisd` includes them.
        """
        gaps = (self.coefficients - self.sample_coefficients)[1:]
        return float(gaps**2 @ (1 / np.arange(1, self.degree + 1)))

    def full_wisd(self, sample: ArrayLike, *, weights: ArrayLike | None = None) -> float:
        """Return the integral of ``(cdf - sample cdf)**2 / phi`` in standard units.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> round(pwl.HermiteDensity([1, 0]).full_wisd([0]), 6)
        0.693147
        """
        steps = (PiecewiseLinear.from_sample(sample, weights=weights) - self.loc) / self.scale
        edges = np.union1d(steps.x, np.linspace(-20, 20, 801))
        nodes, shares = special.roots_legendre(6)
        total, half, middle = 0.0, np.diff(edges) / 2, (edges[1:] + edges[:-1]) / 2
        for node, share in zip(nodes, shares, strict=True):
            z = middle + node * half
            gap = np.where(
                z < 0, self._sides[0].cdf(z) - steps.cdf(z), self._sides[1].cdf(-z) - steps.sf(z)
            )
            total += share * float(half @ np.square(gap * np.exp(z * z / 4)))
        return float(total) * math.sqrt(2 * math.pi)

    @property
    def wisc(self) -> float:
        """The weighted integrated squared curvature of the cdf; 1 for a normal density."""
        return float(self.coefficients**2 @ np.arange(1, self.degree + 2))

    @cached_property
    def _lowest(self) -> float:
        return float(self._sides[0].minima()[1].min(initial=0))

    @property
    def min_density(self) -> float:
        """The most negative density on the whole line, in standard units; 0 if there is none."""
        return 0.0 if self.nonnegative else self._lowest

    @cached_property
    def _sides(self) -> tuple[Expansion, Expansion]:
        return Expansion(self.coefficients), Expansion(mirror(self.coefficients))

    def _standard(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return (x - self.loc) / self.scale

    def _floored(self, values: Floats, top: float = math.inf) -> Floats:
        return np.clip(values, 0, top) if self.nonnegative else values

    def _pdf(self, x: Floats) -> Floats:
        return self._floored(self._sides[0].pdf(self._standard(x))) / self.scale

    def _cdf(self, x: Floats) -> Floats:
        return self._floored(self._sides[0].cdf(self._standard(x)), 1)

    def _sf(self, x: Floats) -> Floats:
        return self._floored(self._sides[1].cdf(-self._standard(x)), 1)

    def _floored_log(self, values: Floats, x: Floats) -> Floats:
        return np.where(np.isnan(values) & ~np.isnan(x) & self.nonnegative, -np.inf, values)

    def _logpdf(self, x: Floats) -> Floats:
        logs = self._sides[0].log(self._standard(x), False)
        return self._floored_log(logs, x) - math.log(self.scale)

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        z = self._standard(x) * (-1 if upper else 1)
        own = self._floored_log(self._sides[upper].log(z, True), x)
        return np.where(z < -10, own, super()._log_tail(x, upper))

    def _integral(self, function: Integrand, low: float, high: float) -> tuple[float, float]:
        edges = np.unique(np.clip(self.loc + self.scale * np.arange(-38.0, 39), low, high))
        total = integral(lambda x: function(x) * self._pdf(x), edges[:-1], edges[1:])
        return total, integral(self._pdf, edges[:-1], edges[1:])

    def _quantile(self, tail: Floats, upper: bool) -> Floats:
        """Return standard quantiles, each found from its nearer end."""
        z = np.select([tail == 0, tail == 1], [-np.inf, np.inf], np.nan)
        near, far = (tail > 0) & (tail <= 0.5), (tail > 0.5) & (tail < 1)
        z[near] = self._sides[upper].ppf(tail[near])
        z[far] = -self._sides[not upper].ppf(1 - tail[far])
        return -z if upper else z

    def _ppf(self, p: Floats) -> Floats:
        return self.loc + self.scale * self._quantile(p, False)

    def _isf(self, q: Floats) -> Floats:
        return self.loc + self.scale * self._quantile(q, True)

    def _tail_mean(self, p: Floats, upper: bool) -> Floats:
        sign, tail = (-1, 1 - p) if upper else (1, p)
        z = sign * self._quantile(p, False)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.where(tail == 0, z, z - self._floored(self._sides[upper].shortfall(z)) / tail)
        return np.where(tail == 1, self.mean(), self.loc + self.scale * sign * mean)

    def _stop_loss(self, d: Floats) -> Floats:
        return self.scale * self._floored(self._sides[1].shortfall(-self._standard(d)))

    def _raw_moment(self, order: int) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            moment = float(
                moment_rows(order, self.degree, self.loc, self.scale)[-1] @ self.coefficients
            )
        if math.isnan(moment):
            raise ValueError(
                f"the moment of order {order} is too large for floats; rescale the sample"
            )
        return moment

    def _shape(self) -> tuple[float, float, float]:
        second, third, fourth = (
            moment_rows(4, self.degree, self.coefficients[1]) @ self.coefficients
        )[2:].tolist()
        root = math.sqrt(second) if second > 0 else math.nan
        return self.scale * root, third / root**3, fourth / root**4 - 3

    def mean(self) -> float:
        """Return the mean.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.HermiteDensity([1, 0, 0.1], loc=10).mean()
        10.0
        """
        return self.loc - self.scale * float(self.coefficients[1])

    def support(self) -> tuple[float, float]:
        """Return the whole line.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.HermiteDensity([1, 0]).support()
        (-inf, inf)
        """
        return -math.inf, math.inf

    def to_pwl(self, accuracy: float = 1e-3) -> PiecewiseLinear:
        """Return a piecewise linear distribution with the same mean and nearly the same quantiles.

        Parameters
        ----------
        accuracy : float
            At least 1e-7. At levels from 1e-6 to 1 - 1e-6, VaR and TVaR agree to this relative
            error, and to a third of ``accuracy * std()`` if that is less. For values near zero the
            error is relative to a tenth of the standard deviation.

        Returns
        -------
        PiecewiseLinear
            Without a certificate, since no sample is behind it.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> round(pwl.HermiteDensity([1, 0]).to_pwl().value_at_risk(0.975), 2)
        1.96
        """
        if checks.as_fraction(accuracy, "accuracy") < 1e-7:
            raise ValueError(f"accuracy must be at least 1e-7, not {accuracy:g}")
        if self.min_density < -1e-3 * accuracy:
            raise ValueError(
                f"the density falls to {self.min_density:.3g}, so it is no distribution; fit with "
                "nonnegative=True"
            )
        x = np.linspace(self.ppf(1e-13), self.isf(1e-13), int(300 / math.sqrt(accuracy)))
        y = np.maximum.accumulate(np.clip(self.cdf(x), 0, 1))
        y[[0, -1]] = 0, 1
        scale = np.minimum(value_scale(x, self.median(), self.std(), True), self.std() / 3)
        slack = np.sqrt(np.maximum(1, 1e-7 / (np.minimum(y, 1 - y) + 1e-13)))
        dist = thin(x, y, 0.4 * accuracy * scale * slack)
        return dist + (self.mean() - dist.mean())

    def layer(self, attachment: float, limit: float = math.inf) -> PiecewiseLinear:
        """Return the loss to a layer, as `PiecewiseLinear.layer` does, from ``to_pwl(1e-6)``.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> round(pwl.HermiteDensity([1, 0]).layer(0).mean(), 4)
        0.3989
        """
        return self.to_pwl(1e-6).layer(attachment, limit)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, HermiteDensity):
            return NotImplemented
        return all(map(np.array_equal, self.__getstate__().values(), other.__getstate__().values()))

    def __hash__(self) -> int:
        return hash((self.loc, self.scale, *self.coefficients.tolist()))

    def __repr__(self) -> str:
        return (
            f"HermiteDensity(degree {self.degree}, smoothing {self.smoothing:.4g}, "
            f"mean {self.mean():.6g}, std {self.std():.6g})"
        )
