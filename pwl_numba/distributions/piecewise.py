"""The piecewise linear distribution."""

import contextlib
import math
import pickle
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core import checks
from pwl_numba.core.cached import cached_property
from pwl_numba.core.floats import on_paper
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.naming import public
from pwl_numba.core.quadrature import Integrand
from pwl_numba.distributions import evaluate
from pwl_numba.distributions.base import Distribution, bounding, derived
from pwl_numba.distributions.expectation import integral
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.marginals.linear import Tabulated
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.proofs.bounds import Bounds
from pwl_numba.distributions.proofs.certificate import Certificate
from pwl_numba.distributions.proofs.confidence import Confidence
from pwl_numba.distributions.proofs.rescaling import carried
from pwl_numba.distributions.resolution import is_light, resolved
from pwl_numba.distributions.segments import Segments
from pwl_numba.distributions.transforms.base import Transform, as_transform
from pwl_numba.distributions.transforms.line import Line
from pwl_numba.distributions.transforms.mixture import Mixture
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.samples import bin_table, sorting
from pwl_numba.samples.pairing import aligned
from pwl_numba.samples.sample import as_sample, check_weights

_TERMS = 100  # an atom may be a sum of terms up to this many times a table's largest value


def _finite_vector(data: ArrayLike, name: str) -> Floats:
    values = checks.as_vector(data, name)
    checks.require_finite(values, name)
    return values


def _require_order(values: Floats, name: str) -> None:
    if (falls := values[1:] < values[:-1]).any():
        k = int(np.argmax(falls)) + 1
        raise ValueError(
            f"{name} must not decrease, but falls from {values[k - 1]} to {values[k]} "
            f"at position {k}; sort the points"
        )


def _as_cumulative(data: ArrayLike, name: str) -> Floats:
    """Return levels from exactly 0 to exactly 1, forgiving what summing them may have rounded."""
    y = _finite_vector(data, name)
    slack = max(y.size, 4) * 2.0**-52
    if y.size < 2 or abs(y[0]) > slack or abs(y[-1] - 1) > slack:
        ends = f"runs from {y[0]} to {y[-1]}" if y.size else "is empty"
        raise ValueError(f"{name} must run from 0 to 1, but {ends}")
    y = np.where(np.abs(y - 0.5) <= 0.5 + slack, np.clip(y, 0, 1), y)
    _require_order(y, name)
    return np.where(y == y[-1], 1.0, np.where(y == y[0], 0.0, y))


def tidy(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Drop the points that say nothing: repeats, and those inside an atom, a gap or an end."""
    keep = np.append(True, (x[1:] != x[:-1]) | (y[1:] != y[:-1]))
    x, y = x[keep], y[keep]
    keep = np.concatenate(([y[1] > 0], (x[2:] != x[:-2]) & (y[2:] != y[:-2]), [y[-2] < 1]))
    return x[keep], y[keep]


def join(z: Floats, left: Floats, right: Floats) -> tuple[Floats, Floats]:
    """Return the points of segments that run from `left` to `right`."""
    return tidy(np.column_stack((left, right)).ravel(), np.repeat(z, 2)[1:-1])


def mixture_weights(dists: Any, count: int, weights: Any) -> Floats:
    """Return one checked weight for each of the `count` parts of a mixture; equal by default."""
    weights = np.ones(count) if weights is None else aligned(dists, weights, "dists")
    shares = checks.as_vector(weights, "weights")
    if not count or shares.size != count:
        raise ValueError(
            f"dists must not be empty, and needs one weight each: got {count} distributions "
            f"and {shares.size} weights"
        )
    check_weights(shares)
    return shares


@public()
class PiecewiseLinear(Distribution):
    """A distribution whose cdf joins points by straight lines.

    Two points with one x make an atom, and two with one y make a gap. ``a + b * dist`` gives the
    shifted and scaled distribution, for any sign of b, with the certificate for the same map of the
    sample.

    Parameters
    ----------
    x : array_like
        The values, in non-decreasing order.
    y : array_like
        The cdf levels, non-decreasing from 0 to 1. The ends may be off by the rounding of a sum.

    References
    ----------
    Arbenz and Guevara-Alarcón (2016), Risk measure preserving piecewise linear approximation of
    empirical distributions, European Actuarial Journal 6, Definitions 2.1 and 5.1.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> dist = pwl.PiecewiseLinear([1, 4, 4, 9], [0, 0.6, 0.8, 1])
    >>> dist
    PiecewiseLinear(4 points on [1, 9], mean 3.6)
    >>> dist.cdf(4), (100 + 2 * dist).support()
    (0.8, (102.0, 118.0))
    """

    _x: Floats
    _y: Floats
    _certificate: Certificate | None
    #: The least and the greatest value, where they lie beyond the points with too little mass for
    #: a level to show it.
    _ends: tuple[float, float] | None
    #: What is known of its error, if it was made from something with a certificate or an error.
    _inherited: ErrorBound | None
    #: The distribution that it is a table of, if it is only an approximation.
    _origin: Distribution | None
    #: The transform and the parts that it was made from, if those prove more of its VaR. A layer
    #: has no certificate, and a shift or a change of sign drops the part on VaR.
    _recipe: "tuple[Transform, tuple[PiecewiseLinear, ...]] | None"

    def __init__(self, x: ArrayLike, y: ArrayLike) -> None:
        values, levels = _finite_vector(x, "x"), _as_cumulative(y, "y")
        if values.size != levels.size:
            raise ValueError(f"x and y must be equally long, not {values.size} and {levels.size}")
        _require_order(values, "x")
        self.__setstate__({"x": values, "y": levels, "certificate": None})

    @classmethod
    def _trusted(
        cls, x: Floats, y: Floats, certificate: Certificate | None = None, ends: Any = None
    ) -> "PiecewiseLinear":
        """Build from points that are known to be valid."""
        dist = cls.__new__(cls)
        dist.__setstate__({"x": x, "y": y, "certificate": certificate, "ends": ends})
        return dist

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = {"x": self._x, "y": self._y, "ends": self._ends}
        state["certificate"] = self._certificate
        if self._inherited:
            state["inherited"] = tuple(self._inherited)
        if self._recipe:
            state["recipe"] = self._recipe[0].as_tuple(), self._recipe[1]
        if self._origin is not None:
            # A table must pickle even if it was made from a user's function, which may not.
            with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
                state["origin"] = pickle.dumps(self._origin) and self._origin
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An array over bytes cannot be made writeable again.
        x, y = (np.frombuffer(np.asarray(state[name], float).tobytes()) for name in "xy")
        if (ends := state.get("ends")) is not None:
            shown = x[np.searchsorted(y, 0, "right") - 1], x[np.searchsorted(y, 1)]
            ends = float(min(ends[0], shown[0])), float(max(ends[1], shown[1]))
            ends = None if ends == shown else ends
        vars(self).update(_x=x, _y=y, _certificate=state["certificate"], _ends=ends)
        inherited = ErrorBound(*state["inherited"]) if state.get("inherited") else None
        if recipe := state.get("recipe"):
            recipe = as_transform(recipe[0]), tuple(recipe[1])
        vars(self).update(_inherited=inherited, _origin=state.get("origin"), _recipe=recipe)

    def _arguments(self) -> dict[str, Any]:
        return {"x": self._x, "y": self._y, "origin": self._origin}

    def _summary(self) -> str:
        low, high = self.support()
        return f"{self._x.size} points on [{low:.6g}, {high:.6g}], mean {self.mean():.6g}"

    def _title(self) -> str:
        return self._summary() if self._origin is None else f"a table of {self._summary()}"

    def _branches(self) -> dict[Any, Distribution]:
        return {} if self._origin is None else {"origin": self._origin}

    def _with(self, inherited: ErrorBound, origin: Distribution | None) -> "PiecewiseLinear":
        """Note, on a distribution that was just made, where it came from."""
        is_exact = inherited.is_exact or self._certificate is not None
        vars(self).update(
            _inherited=None if is_exact else inherited._replace(blamed=""), _origin=origin
        )
        return self

    def _standing_for(
        self, origin: Any, distance: float, thinned: float = 0.0
    ) -> "PiecewiseLinear":
        """Return this as the table of a distribution, with its estimated distance from that."""
        size = abs(self.mean()) + 2 * self.stop_loss(self.mean())
        bound = origin._error_bound.moved(distance + thinned * size)
        table = self._trusted(self._x, self._y, ends=self._ends)
        return table._with_atoms_on_paper(_TERMS * np.abs(self._x).max())._with(bound, origin)

    @property
    def _rests_on_proof(self) -> bool:
        """Whether a bound is proven for these very points, so that none may be moved."""
        return bool(self._certificate or (self._inherited and self._origin is None))

    @cached_property
    def _error_bound(self) -> ErrorBound:
        if self._certificate is None:
            return self._inherited or ErrorBound()
        return self.bounds._error_bound()

    @cached_property
    def _envelope(self) -> "tuple[PiecewiseLinear, ...]":
        return tuple(self._trusted(*tidy(*points)) for points in self.bounds._envelope_points())

    def _bounding(self, upper: bool) -> Distribution:
        if self._origin is not None:
            return self._origin._bounding(upper)
        if self._recipe:
            return bounding(self, *self._recipe, upper)
        if self._certificate is not None:
            return self._envelope[upper]
        if self._inherited:
            raise ValueError(
                "a risk is a stored layer, mixture or table, which keeps no bound on its VaR; "
                "store the compressed samples, and build that risk after loading them"
            )
        return self

    def _marginal(self, name: str, fineness: Any = None) -> Marginal:
        return (
            Tabulated(self, name)
            if self._origin is None
            else self._origin._marginal(name, fineness)
        )

    @property
    def _observed_years(self) -> float:
        """The size of an unweighted sample, or one over the chance of a rare largest value."""
        if self._origin is not None:
            return math.inf
        if self.certificate is not None:
            draws = self.certificate.observations
            return self.certificate.sample_size if draws is None else draws or math.inf
        is_listed = not (np.diff(self.x) * np.diff(self.y)).any()
        last = 1 - self.y[-2]
        return 1 / last if is_listed and 0 < last < 0.1 else math.inf

    @classmethod
    def from_segments(cls, z: ArrayLike, mu: ArrayLike, delta: ArrayLike) -> "PiecewiseLinear":
        """Build from segments of the quantile function.

        Parameters
        ----------
        z : array_like
            The levels that bound the segments, increasing from 0 to 1.
        mu, delta : array_like
            Each segment runs from ``mu - delta`` to ``mu + delta``. Ends that differ only by
            rounding are joined.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear.from_segments([0, 0.5, 1], [2, 7], [1, 2]).x
        array([1., 3., 5., 9.])
        """
        z, mu, delta = (
            _as_cumulative(z, "z"),
            _finite_vector(mu, "mu"),
            _finite_vector(delta, "delta"),
        )
        if not mu.size == delta.size == z.size - 1:
            raise ValueError(
                f"mu and delta need one entry for each of the {z.size - 1} segments of z, "
                f"not {mu.size} and {delta.size}"
            )
        if (empty := z[1:] == z[:-1]).any():
            raise ValueError(f"z repeats a level at position {np.argmax(empty) + 1}; remove it")
        if delta.min() < 0:
            raise ValueError(f"delta is negative at position {np.argmax(delta < 0)}")
        left, right, size = mu - delta, mu + delta, np.abs(mu) + delta
        gap, noise = left[1:] - right[:-1], 2.0**-51 * (size[1:] + size[:-1])
        if (overlap := gap < -noise).any():
            k = int(np.argmax(overlap))
            raise ValueError(
                f"segments {k} and {k + 1} overlap: one ends at {right[k]} and the next starts "
                f"at {left[k + 1]}; reduce delta"
            )
        meet = np.abs(gap) <= noise
        right[:-1] = np.where(meet & (delta[:-1] > delta[1:]), left[1:], right[:-1])
        left[1:] = np.where(meet & (delta[1:] > 0), right[:-1], left[1:])
        x, y = join(z, left, right)
        return cls(np.maximum.accumulate(x), y)

    @classmethod
    def from_sample(
        cls, sample: ArrayLike, *, weights: ArrayLike | None = None, nan_policy: str = "raise"
    ) -> "PiecewiseLinear":
        """Return the empirical distribution, uncompressed: an atom at each distinct value.

        Parameters
        ----------
        sample : array_like
            The values, in any order.
        weights : array_like, optional
            A non-negative weight for each value.
        nan_policy : {"raise", "omit"}
            What to do with missing values.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.PiecewiseLinear.from_sample([1, 3, 9], weights=[26, 11, 2]).ppf([0.9, 0.95])
        array([3., 9.])
        """
        table = bin_table.distinct(*sorting.sort(as_sample(sample, weights, nan_policy))[:2])
        values, mass = table[:, bin_table.LOW], table[:, bin_table.WEIGHT].copy()
        ends = values[0], values[-1]
        if weights is not None and is_light(shares := mass / mass.sum()):
            # Rounding the levels moves a share of up to 1e-16 between the values of the light
            # tail. Where those are so large that the mean would notice, average them instead.
            light = values[np.cumsum(shares[::-1])[::-1] < bin_table.LIGHT_TAIL]
            if np.abs(light).max(initial=0) > 1e4 * (shares @ np.abs(values)):
                values, mass = resolved(values, shares)
        levels = np.maximum.accumulate(bin_table.integrate(mass, np.zeros(mass.size))[0])
        return cls._trusted(*join(levels, values, values), ends=ends)

    @classmethod
    def mixture(
        cls, dists: Iterable["PiecewiseLinear"], weights: ArrayLike | None = None
    ) -> "PiecewiseLinear":
        """Return the exact mixture of several distributions.

        Parameters
        ----------
        dists : iterable of PiecewiseLinear
            The components.
        weights : array_like, optional
            Their weights, in any unit; equal by default.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> unit = pwl.PiecewiseLinear([0, 1], [0, 1])
        >>> pwl.PiecewiseLinear.mixture([unit, 5 + unit], [3, 1]).y
        array([0.  , 0.75, 0.75, 1.  ])
        """
        parts = list(dists) if isinstance(dists, Iterable) else [None]
        if not all(isinstance(part, PiecewiseLinear) for part in parts):
            raise TypeError("dists must be a list of PiecewiseLinear; compress samples first")
        shares = mixture_weights(dists, len(parts), weights)
        shares = np.ldexp(shares, -math.frexp(shares.max())[1])
        used = [(share, part) for share, part in zip(shares, parts, strict=True) if share > 0]
        x = np.unique(np.concatenate([part.x for _, part in used]))
        y, carry = np.zeros(2 * x.size), np.zeros(2 * x.size)
        for share, part in used:  # Kahan's sum, so that a thousand shards still meet on their steps
            term = share * np.column_stack(part._steps(x)).ravel() - carry
            y, carry = y + term, ((y + term) - y) - term
        lows, highs = zip(*(part.support() for _, part in used), strict=True)
        levels = np.minimum(np.maximum.accumulate(y / y[-1]), 1)
        mixed = cls._trusted(*tidy(np.repeat(x, 2), levels), ends=(min(lows), max(highs)))
        return mixed._made_by(Mixture(tuple(shares.tolist())), tuple(parts))

    def _made_by(self, step: Transform, parts: "tuple[PiecewiseLinear, ...]") -> "PiecewiseLinear":
        """Note, on a distribution that was just made, the errors that its parts bring."""
        if not any(part._certificate or part._inherited or part._origin for part in parts):
            return self
        bound, origin = step.marginal([Tabulated(part, "") for part in parts]).bound, None
        if any(part._origin is not None for part in parts):
            sources = tuple(part if part._origin is None else part._origin for part in parts)
            origin = derived(step, sources)
        vars(self)["_recipe"] = step, parts
        return self._with(bound, origin)

    def _steps(self, x: Floats) -> tuple[Floats, Floats]:
        """Return P(X < x) and P(X <= x)."""
        k = np.minimum(np.searchsorted(self._x, x), self._x.size - 1)
        after = self._cdf(x)
        return np.where(self._x[k] == x, self._y[k], after), after

    @cached_property
    def _segments(self) -> Segments:
        return Segments(self._x, self._y)

    @property
    def x(self) -> Floats:
        """The values of the interpolation points."""
        return self._x

    @property
    def y(self) -> Floats:
        """The cdf levels of the interpolation points."""
        return self._y

    @property
    def z(self) -> Floats:
        """The distinct levels, which bound the segments."""
        return frozen(self._segments.z)

    @property
    def mu(self) -> Floats:
        """The mean of each segment."""
        return frozen(self._segments.mu)

    @property
    def delta(self) -> Floats:
        """Half the rise of each segment; 0 for an atom."""
        return frozen(self._segments.delta)

    @property
    def certificate(self) -> Certificate | None:
        """The error bound, if a compressor made this distribution."""
        return self._certificate

    @property
    def bounds(self) -> Bounds:
        """What the certificate proves about the original sample's risk measures."""
        return Bounds(self)

    @property
    def confidence(self) -> Confidence:
        """Confidence intervals for the law that the original sample was drawn from."""
        return Confidence(self)

    def _intervals(self, levels: Any) -> Any:
        if self._certificate is None:
            return None
        return np.array([*self.bounds.value_at_risk(levels), *self.bounds.tvar(levels)])

    def _cdf(self, x: Floats) -> Floats:
        return self._segments.at_values(x, evaluate.CDF)

    def _sf(self, x: Floats) -> Floats:
        return self._segments.at_values(x, evaluate.SF)

    def _pdf(self, x: Floats) -> Floats:
        return self._segments.at_values(x, evaluate.PDF)

    def _ppf(self, p: Floats) -> Floats:
        return self._at_ends(self._segments.at_levels(p), p, 0, 1)

    def _isf(self, q: Floats) -> Floats:
        return self._at_ends(self._segments.at_levels(q, upper=True), q, 1, 0)

    def _upper_quantile(self, q: Floats) -> Floats:
        return self._at_ends(
            0.0 - Segments(-self._x[::-1], 1 - self._y[::-1]).at_levels(q), q, 1, 0
        )

    def _tail_mean(self, p: Floats, upper: bool) -> Floats:
        ends = (math.nan, 1) if upper else (0, math.nan)
        return self._at_ends(self._segments.tail_mean(p, upper), p, *ends)

    def _at_ends(self, values: Floats, levels: Floats, least: float, greatest: float) -> Floats:
        """Put `_ends` in place of the values at two levels."""
        if self._ends is None:
            return values
        return np.select([levels == least, levels == greatest], self._ends, values)

    def _stop_loss(self, d: Floats) -> Floats:
        return self._segments.stop_loss(d)

    def _integral(self, function: Integrand, low: float, high: float) -> tuple[float, float]:
        if self._origin is not None:  # a table ends, and these measures can depend on what follows
            return self._origin._integral(function, low, high)
        left, right, mass = self._segments.left, self._segments.right, np.diff(self._segments.z)
        atoms = (left == right) & (left >= low) & (left <= high)
        starts, stops = np.maximum(left, low), np.minimum(right, high)
        starts, stops = starts[starts < stops], stops[starts < stops]
        total = integral(lambda x: function(x) * self._pdf(frozen(x)), starts, stops)
        if atoms.any():
            total += math.fsum(mass[atoms] * function(left[atoms]))
        return total, mass[atoms].sum() + self._pdf(frozen(starts)) @ (stops - starts)

    def _raw_moment(self, order: int) -> float:
        if self._origin is not None and order > 1:
            return self._origin._raw_moment(order)
        return self._segments.raw_moment(order)

    def _shape(self) -> tuple[float, float, float]:
        return self._segments.shape if self._origin is None else self._origin._shape()

    def _statistic(self, letter: str) -> float:
        if self._origin is None or letter == "m":
            return super()._statistic(letter)
        return self._origin._statistic(letter)

    def _std(self) -> float:
        return self._segments.shape[0] if self._origin is None else self._origin.std()

    def _spectral(self, spectrum: Any) -> float:
        if self._origin is not None:
            return self._origin._spectral(spectrum)
        return super()._spectral(spectrum)

    def _outline(self) -> tuple[Floats, Floats]:
        return self._x, self._y

    def mean(self) -> float:
        return self._segments.mean

    def support(self) -> tuple[float, float]:
        return self._ends or (float(self._segments.left[0]), float(self._segments.right[-1]))

    def _as_table(self, accuracy: float) -> "PiecewiseLinear":
        return self

    def _layer_table(self, attachment: float, limit: float) -> "PiecewiseLinear":
        return self._derived(Layers(*Ramp.layer(attachment, limit)))

    def _derived(self, step: Transform) -> "PiecewiseLinear":
        """Return the points of a transform, which are exact."""
        if isinstance(step, Line):
            return self * step.factor + step.shift
        part = Tabulated(self, "")
        model = step.marginal([part])
        x, before, after = step.steps(part, model)
        y = np.concatenate(([0], np.column_stack((before, after)).ravel(), [1]))
        y = np.maximum.accumulate(y)
        x = np.concatenate((x[:1], np.repeat(x, 2), x[-1:]))
        dist = self._trusted(*tidy(x, y), ends=(model.lower, model.upper))
        if not self._rests_on_proof:
            dist = dist._with_atoms_on_paper(float(np.abs(self._x).max()))
        return dist._made_by(step, (self,))

    def _with_atoms_on_paper(self, size: float) -> "PiecewiseLinear":
        """Undo the rounding of arithmetic on terms of a size, so that 3 times 0.1 is at 0.3."""
        x, ends = self._x, self.support()
        is_atom = np.append(repeats := x[1:] == x[:-1], False) | np.append(False, repeats)
        moved = np.where(is_atom, on_paper(x, max(size, *np.abs(ends))), x)
        if (moved == x).all() or (np.sign(np.diff(moved)) != np.sign(np.diff(x))).any():
            return self
        return self._trusted(
            moved, self._y, ends=np.where(ends == x[[0, -1]], moved[[0, -1]], ends)
        )

    def _rescaled(self, operation: Any, operand: Any, name: str) -> "PiecewiseLinear":
        if isinstance(operand, Distribution):
            return super()._affine(operand, 1, name)  # which refuses it
        number = checks.as_number(operand, name)
        with np.errstate(over="ignore"):
            x, y = operation(self._x, number) + 0.0, self._y
            if x[0] > x[-1]:
                x, y = x[::-1], 1 - y[::-1]
            dist = PiecewiseLinear(*tidy(x, y))
            ends = _finite_vector(sorted(operation(self.support(), number) + 0.0), "x")
            dist = self._trusted(dist.x, dist.y, ends=ends)
            moves = operation is np.add
            factor, shift = (1.0, number) if moves else (float(operation(1.0, number)), 0.0)
            dist = self._trusted(dist.x, dist.y, carried(self, dist, factor, shift), dist._ends)
        if not self._rests_on_proof:
            dist = dist._with_atoms_on_paper(abs(shift))
        if not (self._certificate or self._inherited or self._origin):
            return dist
        if shift or factor < 0 or self._recipe or not dist._certificate:
            vars(dist)["_recipe"] = self._recipe_after(Line(shift, factor))
        if dist._certificate:
            return dist
        rounding = 2.0**-51 * float(np.abs(ends).max())
        origin = None if self._origin is None else self._origin._affine(shift, factor, name)
        return dist._with(self._error_bound.scaled(factor).moved(rounding), origin)

    def _recipe_after(self, line: Line) -> "tuple[Line, tuple[PiecewiseLinear, ...]]":
        """Return the recipe of a line of this distribution. A chain of lines becomes one."""
        if self._recipe and isinstance(first := self._recipe[0], Line):
            with contextlib.suppress(ValueError):  # their product may overflow
                return line.after(first), self._recipe[1]
        return line, (self,)

    def __add__(self, shift: float) -> "PiecewiseLinear":
        return self._rescaled(np.add, shift, "the shift")

    def __mul__(self, factor: float) -> "PiecewiseLinear":
        return self._rescaled(np.multiply, factor, "the factor")

    def __truediv__(self, divisor: float) -> "PiecewiseLinear":
        if divisor == 0:
            raise ZeroDivisionError("cannot divide a distribution by zero")
        return self._rescaled(np.divide, divisor, "the divisor")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PiecewiseLinear):
            return NotImplemented
        return np.array_equal(self._x, other._x) and np.array_equal(self._y, other._y)

    def __hash__(self) -> int:
        return hash(((self._x + 0.0).tobytes(), (self._y + 0.0).tobytes()))

    def __repr__(self) -> str:
        proof = f"; {self._certificate}" if self._certificate else ""
        return f"PiecewiseLinear({self._summary()}{proof})"
