"""A smooth density fitted to a sample."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pwl_numba.core import checks
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.naming import public
from pwl_numba.core.quadrature import Integrand
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.expectation import integral
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.general import General
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.thinning import thin, value_scale
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.hermite import diagnostic, fitting
from pwl_numba.hermite.choice import Chooser
from pwl_numba.hermite.constraints import MOST_DEGREE, Constraint
from pwl_numba.hermite.expansion import Expansion, mirror, moment_rows
from pwl_numba.hermite.reference import Johnson, Normal, Reference
from pwl_numba.hermite.solve import DIP
from pwl_numba.hermite.standardised import Standardised
from pwl_numba.samples.sample import as_sample


def _as_coefficients(data: ArrayLike, name: str) -> Floats:
    values = checks.as_vector(data, name)
    checks.require_finite(values, name)
    if not 2 <= values.size <= MOST_DEGREE + 1 or values[0] != 1 or np.abs(values).max() > 1e20:
        raise ValueError(f"{name} must be 1 followed by 1 to {MOST_DEGREE} numbers within 1e20")
    return frozen(values.copy())


def _as_mapping(mapping: Any) -> tuple[Johnson, float]:
    names = [field.name for field in fields(Johnson)] + ["floor"]
    if not isinstance(mapping, Mapping) or set(mapping) != set(names):
        raise ValueError(f"mapping must have the keys {', '.join(names)}")
    *parameters, floor = (checks.as_number(mapping[name], name) for name in names)
    return Johnson(*parameters), float(checks.as_levels(floor, "floor"))


@public()
class HermiteDensity(Distribution):
    r"""A reference density times a polynomial. Make one with `fit`.

    .. math:: f(x) = \varphi(z) \frac{dz}{dx} \sum_{k=0}^n c_k \mathrm{He}_k(z)

    Here z is the normal score of x under the reference: ``(x - loc) / scale`` for the normal one.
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
    mapping : mapping, optional
        The parameters of a fitted reference, as the attribute of that name gives them.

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
    _reference: Reference
    _floor: float

    def __init__(
        self,
        coefficients: ArrayLike,
        loc: float = 0.0,
        scale: float = 1.0,
        *,
        smoothing: float = 0.0,
        sample_coefficients: ArrayLike | None = None,
        nonnegative: bool = False,
        mapping: Mapping[str, float] | None = None,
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
        reference, floor = (
            (Normal(self.loc, self.scale), 0.0) if mapping is None else _as_mapping(mapping)
        )
        vars(self).update(_reference=reference, _floor=floor)
        if self.sample_coefficients.size != self.coefficients.size:
            raise ValueError("sample_coefficients must be as long as coefficients")
        if self.nonnegative and self._lowest < -2 * DIP:
            raise ValueError(f"nonnegative is set, but the density falls to {self._lowest:.3g}")

    def __getstate__(self) -> dict[str, Any]:
        names = ("coefficients", "loc", "scale", "smoothing", "sample_coefficients", "nonnegative")
        state = {name: getattr(self, name) for name in names}
        return state | ({"mapping": self.mapping} if self.mapping else {})

    def _arguments(self) -> dict[str, Any]:
        return self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        HermiteDensity.__init__(self, **state)

    @classmethod
    def fit(
        cls,
        sample: ArrayLike,
        *,
        reference: str = "auto",
        degree: int | str = 60,
        smoothing: float | str = "auto",
        constraints: Iterable[Constraint] = (),
        nonnegative: bool = True,
        extent: float = 6.0,
        weights: ArrayLike | None = None,
        nan_policy: str = "raise",
    ) -> "HermiteDensity":
        """Fit a smooth density to a sample.

        Parameters
        ----------
        sample : array_like
            The values.
        reference : {"auto", "normal", "fitted"}
            What to expand around. "normal" is the paper's method, for light tails. "fitted" is a
            Johnson distribution, bounded at zero if the sample has one sign. "auto" is "normal"
            unless that fit is refused, collapses or plainly misfits the sample.
        degree : int or "auto"
            Up to 200. "auto" stops where the smoothed series has converged.
        smoothing : float, "auto" or "cv"
            The paper's q: 0 gives the naive expansion and 1 the reference. "cv" cross-validates,
            as "auto" does under a fitted reference. Under the normal, "auto" is the least q for
            which the paper's solution is non-negative within `extent`; if there is none and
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
            If constraints contradict each other, or tails are too heavy for the normal reference.

        Warns
        -----
        AccuracyWarning
            If the fit has collapsed to a normal density, or no reference suits the sample.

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
        checks.as_choice(reference, "reference", ("auto", "normal", "fitted"))

        def build(data: Standardised, found: fitting.Fit) -> "HermiteDensity":
            return cls(
                found.coefficients,
                data.loc,
                data.scale,
                smoothing=found.smoothing,
                sample_coefficients=found.naive,
                nonnegative=nonnegative,
                mapping=asdict(data.reference) | {"floor": found.floor} if data.is_mapped else None,
            )

        chooser = Chooser(Standardised(as_sample(sample, weights, nan_policy)), options, build)
        ways = {"auto": chooser.automatic, "normal": chooser.normal, "fitted": chooser.fitted}
        return ways[reference]()

    @property
    def reference(self) -> str:
        """What the expansion is around: "normal" or "fitted"."""
        return "normal" if isinstance(self._reference, Normal) else "fitted"

    @property
    def mapping(self) -> dict[str, float] | None:
        """The parameters of a fitted reference, as the stored format defines them; else None."""
        plain = self.reference == "normal"
        return None if plain else asdict(self._reference) | {"floor": self._floor}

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
        """Return the integral of ``(cdf - sample cdf)**2 / phi`` over the normal scores.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> round(pwl.HermiteDensity([1, 0]).full_wisd([0]), 6)
        0.693147
        """
        exact = PiecewiseLinear.from_sample(sample, weights=weights)
        steps = PiecewiseLinear(self._reference.scores(exact.x), exact.y)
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

    @cached_property
    def _shortfalls(self) -> list[Callable[[Floats], Floats]]:
        references = self._reference, self._reference.mirrored()
        return [r.shortfall(e, self._floor) for r, e in zip(references, self._sides, strict=True)]

    def _floored(self, values: Floats, top: float = math.inf) -> Floats:
        return np.clip(values, 0, top) if self.nonnegative else values

    def _pdf(self, x: Floats) -> Floats:
        if self._floor:
            return np.exp(self._logpdf(x))
        z = self._reference.scores(x)
        stretch = self._reference.unit * np.exp(self._reference.log_stretch(z))
        return self._floored(self._sides[0].pdf(z)) / stretch

    def _cdf(self, x: Floats) -> Floats:
        return self._floored(self._sides[0].floored_cdf(self._reference.scores(x), self._floor), 1)

    def _sf(self, x: Floats) -> Floats:
        return self._floored(self._sides[1].floored_cdf(-self._reference.scores(x), self._floor), 1)

    def _floored_log(self, values: Floats, x: Floats) -> Floats:
        return np.where(np.isnan(values) & ~np.isnan(x) & self.nonnegative, -np.inf, values)

    def _logpdf(self, x: Floats) -> Floats:
        z = self._reference.scores(x)
        logs = self._floored_log(self._sides[0].log(z, False), x)
        if self._floor:
            logs = np.maximum(logs, math.log(self._floor / math.sqrt(2 * math.pi)) - z * z / 2)
        return logs - self._reference.log_stretch(z) - math.log(self._reference.unit)

    def _log_tail(self, x: Floats, upper: bool) -> Floats:
        z = self._reference.scores(x) * (-1 if upper else 1)
        own = self._floored_log(self._sides[upper].log(z, True), x)
        if self._floor:
            own = np.maximum(own, math.log(self._floor) + special.log_ndtr(z))
        return np.where(z < -10, own, super()._log_tail(x, upper))

    def _integral(self, function: Integrand, low: float, high: float) -> tuple[float, float]:
        reference, pdf = self._reference, self._sides[0].pdf
        edges = np.unique(np.clip(np.arange(-38.0, 39), *reference.scores(np.array([low, high]))))
        ends = edges[:-1], edges[1:]
        total = integral(lambda z: function(reference.values(z)) * self._floored(pdf(z)), *ends)
        return total, integral(lambda z: self._floored(pdf(z)), *ends)

    def _quantile(self, tail: Floats, upper: bool) -> Floats:
        """Return the scores where the cdf first reaches levels, each found from its nearer end."""

        def side(mirrored: bool, levels: Floats) -> Floats:
            return self._sides[mirrored].ppf(levels, last=mirrored and not self.nonnegative)

        z = np.select([tail == 0, tail == 1], [-np.inf, np.inf], np.nan)
        near, far = (tail > 0) & (tail <= 0.5), (tail > 0.5) & (tail < 1)
        z[near], z[far] = side(upper, tail[near]), -side(not upper, 1 - tail[far])
        return -z if upper else z

    def _ppf(self, p: Floats) -> Floats:
        return self._reference.values(self._quantile(p, False))

    def _isf(self, q: Floats) -> Floats:
        return self._reference.values(self._quantile(q, True))

    def _tail_mean(self, p: Floats, upper: bool) -> Floats:
        sign, tail = (-1, 1 - p) if upper else (1, p)
        z, inner = self._quantile(p, False), (tail > 0) & (tail < 1)
        excess = np.zeros(p.size)
        excess[inner] = self._floored(self._shortfalls[upper](sign * z[inner])) / tail[inner]
        if (excess < 0).any():
            raise ValueError(
                f"negative density outweighs the tail at level {p[excess < 0][0]:.12g}, so it has "
                "no TVaR; fit with nonnegative=True"
            )
        means = self._reference.values(z) - sign * self._reference.unit * excess
        return np.where(tail == 1, self.mean(), means)

    def _stop_loss(self, d: Floats) -> Floats:
        z = self._reference.scores(d)
        excess = self._reference.unit * self._floored(self._shortfalls[1](-z))
        return np.where(z == -np.inf, self.mean() - d, excess)

    def _marginal(self, name: str, fineness: Any = None) -> Marginal:
        return General(self, name, is_smooth=True)

    def _raw_moment(self, order: int) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            moment = float(self._reference.moment_rows(order, self.degree)[-1] @ self.coefficients)
        if math.isnan(moment):
            raise ValueError(
                f"the moment of order {order} is too large for floats; rescale the sample"
            )
        return moment

    def _shape(self) -> tuple[float, float, float]:
        if self.reference == "normal":
            rows = moment_rows(4, self.degree, self.coefficients[1])
        else:
            rows = self._reference.moment_rows(4, self.degree, self.mean(), self.scale)
        second, third, fourth = (rows @ self.coefficients)[2:].tolist()
        root = math.sqrt(second) if second > 0 else math.nan
        return self.scale * root, third / root**3, fourth / root**4 - 3

    def mean(self) -> float:
        return self._mean

    @cached_property
    def _mean(self) -> float:
        if self.reference == "normal":
            return self.loc - self.scale * float(self.coefficients[1])
        row = self._reference.moment_rows(1, self.degree, self.loc, self.scale)[1]
        return self.loc + self.scale * float(row @ self.coefficients)

    def support(self) -> tuple[float, float]:
        low, high = self._reference.values(np.array([-np.inf, np.inf])).tolist()
        return low, high

    def _as_table(self, accuracy: float) -> PiecewiseLinear:
        """Return a table with the same mean.

        Under the normal reference its error is also within a third of ``accuracy * std()``.
        """
        if accuracy < 1e-7:
            raise ValueError(f"accuracy must be at least 1e-7, not {accuracy:g}")
        if self.min_density < -1e-3 * accuracy:
            raise ValueError(
                f"the density falls to {self.min_density:.3g}, so it is no distribution; fit with "
                "nonnegative=True"
            )
        ends = self._quantile(np.array([1e-13]), False), self._quantile(np.array([1e-13]), True)
        z = np.linspace(ends[0][0], ends[1][0], int(300 / math.sqrt(accuracy)))
        x, mapped = self._reference.values(z), self.reference == "fitted"
        y = np.maximum.accumulate(np.clip(self.cdf(x), 0, 1))
        y[[0, -1]] = 0, 1
        if mapped:
            spread = min(self._reference.unit, self.std())
            scale = value_scale(x, self.median(), spread, self.support()[0] < 0 < self.support()[1])
        else:
            scale = np.minimum(value_scale(x, self.median(), self.std(), True), self.std() / 3)
        slack = np.sqrt(np.maximum(1, 1e-7 / (np.minimum(y, 1 - y) + 1e-13)))
        dist = thin(x, y, 0.4 * accuracy * scale * slack)
        if np.isfinite(self.support()).any():  # a shift could cross the bound
            bound = self._reference.origin
            return bound + (dist - bound) * ((self.mean() - bound) / (dist.mean() - bound))
        return dist + (self.mean() - dist.mean())

    def _layer_table(self, attachment: float, limit: float) -> PiecewiseLinear:
        table = self.to_pwl(1e-6).layer(attachment, limit)
        if not self.nonnegative:
            return table
        exact = self._derived(Layers(*Ramp.layer(attachment, limit)))
        return table._standing_for(exact, 0.0, 1e-6)

    def plot_fit(self, sample: ArrayLike, *, weights: ArrayLike | None = None) -> Any:
        """Draw the density over a histogram, and both tails against the sample's; return the axes.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> losses = pwl.examples.lognormal(500)
        >>> [ax.get_yscale() for ax in pwl.HermiteDensity.fit(losses).plot_fit(losses)]
        ['linear', 'log', 'log']
        """
        return diagnostic.draw(self, PiecewiseLinear.from_sample(sample, weights=weights))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, HermiteDensity):
            return NotImplemented
        states = self.__getstate__().values(), other.__getstate__().values()
        return self.mapping == other.mapping and all(map(np.array_equal, *states))

    def __hash__(self) -> int:
        return hash((self.loc, self.scale, *self.coefficients.tolist()))

    def __repr__(self) -> str:
        kind = "fitted reference, " if self.mapping else ""
        return (
            f"HermiteDensity({kind}degree {self.degree}, smoothing {self.smoothing:.4g}, "
            f"mean {self.mean():.6g}, std {self.std():.6g})"
        )
