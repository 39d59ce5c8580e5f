"""What a certificate proves about the sample that is gone. docs/guarantee.md has the proofs."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core import checks
from pwl_numba.core.cached import cached_property
from pwl_numba.core.floats import ROUNDOFF
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions.distortions import Distortion
from pwl_numba.distributions.evaluate import level_slack
from pwl_numba.distributions.expectation import vectorised
from pwl_numba.distributions.marginals.error_bound import ErrorBound
from pwl_numba.distributions.proofs.certificate import Certificate
from pwl_numba.distributions.proofs.envelope import envelope_points
from pwl_numba.distributions.segments import Piecewise
from pwl_numba.samples.bin_table import LIGHT_TAIL

Interval = tuple[Any, Any]
_RESOLUTION = 2e-3  # of an envelope, as a share of the mean excess over the mean
_GOLDEN = (math.sqrt(5) - 1) / 2


def stretches(error: float) -> tuple[float, float]:
    """Return the least and the greatest ratio of the sample's curve D to the result's."""
    most = (1 + 4 * ROUNDOFF) / (1 - error) if error < 1 else math.inf
    return (1 - 4 * ROUNDOFF) / (1 + error), most


def stretched(size: Any, factor: float) -> Any:
    """Multiply by a factor that may be infinite."""
    return np.where(np.isnan(size), np.nan, np.inf) if factor == math.inf else size * factor


def as_interval(ends: Any, like: Any) -> Interval:
    """Return two arrays of a given shape, or two floats."""
    pair = np.reshape(ends, (2, *np.shape(like)))
    return tuple(pair) if np.ndim(like) else tuple(pair.tolist())


def _least(function: Callable[[Floats], Floats], size: int) -> Floats:
    """Search by golden sections for the least value on (-36, 0]; return the least that was seen."""
    low, high = np.full(size, -36.0), np.zeros(size)
    inner = low + _GOLDEN * (high - low)
    best, end = function(inner), function(high)
    for _ in range(26):
        probe = low + (high - inner)
        value = function(probe)
        left, right = np.minimum(inner, probe), np.maximum(inner, probe)
        inner, best = np.where(value < best, probe, inner), np.fmin(value, best)
        low, high = np.where(inner == left, low, left), np.where(inner == left, right, high)
    return np.fmin(best, end)


def _peak(spectrum: Any, must_be_monotone: bool) -> float:
    """Return the greatest height of a spectrum; infinity if it still grows at the last floats."""
    ends = 2.0 ** -np.linspace(1, 53, 1000)
    heights = vectorised(spectrum)(np.unique(np.r_[ends, 1 - ends, np.arange(1, 2000) / 2000]))
    rises = np.diff(heights) / heights.max()
    if must_be_monotone and rises.min() < -1e-12 and rises.max() > 1e-12:
        raise ValueError(
            "a TVaR certificate bounds only a spectrum that never falls, or never rises; "
            "write yours as a difference of two such"
        )
    growth = max(heights[0] / (heights[20] or 1), heights[-1] / (heights[-20] or 1))
    return math.inf if growth > 1 + 1e-6 else float(heights.max())


@public()
class Bounds:
    """Intervals that are proven to hold the original sample's risk measures.

    Get them as ``dist.bounds``. Each method returns ``(low, high)``, rounded outwards, from the
    points and the certificate alone. Where the certificate proves nothing, an end is infinite.

    Examples
    --------
    >>> import numpy as np
    >>> import pwl_numba as pwl
    >>> losses = pwl.examples.pareto(100_000)
    >>> low, high = pwl.compress(losses).bounds.std()
    >>> bool(low <= np.std(losses) <= high), high / low < 1.0021
    (True, True)
    """

    def __init__(self, dist: Piecewise) -> None:
        self._dist = dist

    def __reduce__(self) -> Any:
        return Bounds, (self._dist,)

    @property
    def _proof(self) -> Certificate:
        if self._dist.certificate is None:
            raise ValueError(
                "this distribution has no certificate, so nothing is proven about a sample; use "
                "the result of compress, and store it as JSON, since CSV drops the certificate"
            )
        return self._dist.certificate

    @property
    def _relative(self) -> bool:
        return self._proof.metric == "tvar"

    @cached_property
    def _rounding(self) -> float:
        """A bound on the rounding of any mean or quantile of the result."""
        return 32 * ROUNDOFF * float(np.abs(self._dist.x).max()) + 1e-320

    @cached_property
    def _mean_error(self) -> float:
        """A bound on the distance between the result's mean and the sample's."""
        dist, proof = self._dist, self._proof
        if not self._relative:
            return proof.achieved + self._rounding
        most = stretches(proof.achieved)[1]
        half = float(self._deviation(np.array([0.5]))[0]) + self._rounding
        error = proof.mean_error
        if error is None:  # the rounding of the levels, and of the plain sums inside bins
            span = 8 * (proof.sample_size + 64) * ROUNDOFF * float(dist.x[-1] - dist.x[0])
            error = (2 * self._rounding + span) * most
        return min(error, 2 * proof.achieved * float(stretched(half, most))) + self._rounding

    @property
    def _lost(self) -> float:
        """How far D can rise between two levels, if light tails were averaged."""
        return self._proof.tail_floor * float(np.ptp(self._dist.support()))

    def _error_bound(self) -> ErrorBound:
        """Return what the certificate proves, in the form that passes through sums."""
        dist, proof = self._dist, self._proof
        if not self._relative:
            return ErrorBound(distance=proof.achieved, wasserstein=proof.achieved)
        distance, wasserstein = self._mean_error + self._lost, math.inf
        if proof.quantile_achieved is not None and not proof.tail_floor:
            # The mean of max(|VaR|, deviation) over all levels is at most |mean| + 2 deviation.
            deviation = 2 * float(self.stop_loss(dist.mean() - distance)[1])
            wasserstein = proof.quantile_achieved * (abs(dist.mean()) + distance + 2 * deviation)
        return ErrorBound(proof.achieved, 0.0, distance, wasserstein, is_shift=not self._lost)

    def _deviation(self, p: Floats) -> Floats:
        """Return the result's curve D, from the shorter tail."""
        dist = self._dist
        upper, lower = (
            (1 - p) * (dist.tvar(p) - dist.mean()),
            p * (dist.mean() - dist.tvar(p, "lower")),
        )
        return np.maximum(np.where(p < 0.5, lower, upper), 0)

    def tvar(self, p: ArrayLike, tail: str = "upper") -> Interval:
        """Bound the sample's TVaR at levels `p`, in the upper or the lower tail.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> low, high = pwl.compress(range(1000)).bounds.tvar(0.99)
        >>> round(low), round(high)
        (994, 995)
        """
        proof, dist, levels = self._proof, self._dist, checks.as_levels(p)
        value, sign = np.asarray(dist.tvar(levels, tail)), 1 if tail == "upper" else -1
        if not self._relative:
            reach = proof.tvar_bound(levels, tail) * (1 + 4 * ROUNDOFF) + self._rounding
            return as_interval([value - reach, value + reach], levels)
        (least, most), gap = stretches(proof.achieved), sign * (value - dist.mean())
        near = np.maximum(gap - 2 * self._rounding, 0) * least
        far = stretched(np.maximum(gap, 0) + 2 * self._rounding, most)
        if proof.tail_floor:  # in a shorter tail than that, only the sample's end is known
            end = sign * (dist.support()[sign > 0] - dist.mean())
            far = np.where((sign < 0) & (levels < proof.tail_floor), end, np.minimum(far, end))
            near = np.where((sign < 0) & (levels > 0) & (levels < proof.tail_floor), 0, near)
        ends = (
            dist.mean() + sign * each for each in (near - self._mean_error, far + self._mean_error)
        )
        return as_interval(list(ends)[::sign], levels)

    def _chord(self, p: Floats, sign: int) -> Floats:
        """Return the steepest that the sample's integrated quantile function can be on one side."""
        dist, proof, room = self._dist, self._proof, 1 - p if sign > 0 else p
        least, most = stretches(proof.achieved) if self._relative else (1.0, 1.0)

        def blur(t: Floats) -> Floats:
            return 2 * self._rounding * np.minimum(t, 1 - t)

        top = stretched(self._deviation(p) + blur(p), most)
        top = top + (self._lost if self._relative else proof.achieved)

        def slope(log_share: Floats) -> Floats:
            t = np.clip(p + sign * room * np.exp(log_share), 0, 1)
            with np.errstate(divide="ignore", invalid="ignore"):
                return (top - least * (self._deviation(t) - blur(t))) / np.abs(t - p)

        found = _least(slope, p.size)
        slack = 8 * ROUNDOFF * np.abs(found) + (
            self._mean_error if self._relative else self._rounding
        )
        return dist.mean() + sign * (found + slack)

    def _by_chords(self, p: Floats) -> tuple[Floats, Floats]:
        """Return the bounds on VaR that follow from those on TVaR."""
        (bottom, first), (last, top) = self.tvar(0, "lower"), self.tvar(1)
        # A level within rounding of a step may be read as on either side of it.
        low = np.fmax(self._chord(p - level_slack(p), -1), np.where(p == 1, last, bottom))
        return low, np.fmin(self._chord(p, 1), np.where(p == 0, first, top))

    def _by_quantile_accuracy(self, p: Floats) -> tuple[Floats, Floats]:
        """Return the bounds on VaR that the certificate states; infinite where it states none."""
        dist, proof = self._dist, self._proof
        if (error := proof.quantile_achieved) is None:
            return np.full(p.size, -np.inf), np.full(p.size, np.inf)
        deviation = 2 * (dist.stop_loss(dist.mean()) + self._rounding + self._lost)
        floor = error * stretched(deviation, stretches(proof.achieved)[1])
        least, most = stretches(error)
        below = dist.ppf(p - level_slack(p)) - self._rounding
        above = dist.ppf(p + level_slack(p)) + self._rounding
        low = np.minimum(below - floor, below * np.where(below > 0, least, most))
        high = np.maximum(above + floor, above * np.where(above > 0, most, least))
        covered = np.minimum(p, 1 - p) >= LIGHT_TAIL * bool(proof.tail_floor)
        return np.where(covered, low, -np.inf), np.where(covered, high, np.inf)

    def value_at_risk(self, p: ArrayLike) -> Interval:
        """Bound the sample's VaR at levels `p`.

        It is exact at the compressor's `quantiles`. `quantile_accuracy` narrows it elsewhere.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.compress(range(1000), quantiles=[0.99]).bounds.value_at_risk(0.99)
        (989.0, 989.0)
        """
        proof, dist, levels = self._proof, self._dist, checks.as_levels(p)
        flat = levels.ravel()
        (low, high), (least, most) = self._by_chords(flat), self._by_quantile_accuracy(flat)
        low, high = np.fmax(low, least), np.fmin(high, most)
        for level, below, above in self._known_quantiles:  # VaR never falls as the level rises
            low = np.where(flat >= level, np.fmax(low, below), low)
            high = np.where(flat <= level, np.fmin(high, above), high)
        exact = np.isin(flat, proof.exact_levels) | np.isnan(flat)
        return as_interval(np.where(exact, dist.ppf(flat), [low, high]), levels)

    @property
    def _known_quantiles(self) -> list[tuple[float, float, float]]:
        """Each level that the certificate lists, with the least and the greatest VaR there."""
        levels = self._proof.exact_levels
        values = self._dist.ppf(levels).tolist()
        return [*zip(levels, values, values, strict=True), *self._proof.quantile_ranges]

    def _envelope_points(self) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
        """Do `envelope_points` for the sample."""
        dist, proof = self._dist, self._proof
        # Each value has a probability of at least 1/n, so VaR is constant within 1/(2n) of 0 and 1.
        end = 0.5 / proof.observations if proof.observations and not self._relative else 0.0
        tails = np.geomspace(max(end, 0.1 / proof.sample_size), 0.5, 60)
        known = [level for level, _, _ in self._known_quantiles]
        levels = np.unique(np.concatenate((dist.z, known, tails, 1 - tails)).clip(end, 1 - end))
        levels = np.resize(levels, max(levels.size, 2))  # a single draw has a single level
        if not np.isfinite(ends := self.value_at_risk(levels)).all():
            raise ValueError(
                "a risk has a Wasserstein certificate for unequal weights, which does not bound "
                "its largest value; use TVaRCompressor(quantile_accuracy=0.01)"
            )
        resolution = _RESOLUTION * dist.stop_loss(dist.mean()) + 4 * self._rounding
        # Chords are slow, and between those levels they add little to a stated accuracy.
        between = self._by_chords if proof.quantile_achieved is None else self._by_quantile_accuracy
        return envelope_points(levels, ends, between, resolution)

    def stop_loss(self, d: ArrayLike) -> Interval:
        """Bound the sample's mean excess over deductibles `d`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> low, high = pwl.compress(range(1000)).bounds.stop_loss(500)
        >>> low <= 124.75 <= high
        True
        """
        proof, dist, points = self._proof, self._dist, checks.as_floats(d, "d")
        if not self._relative:
            value, reach = np.asarray(dist.stop_loss(points)), proof.achieved + self._rounding
            low, high = value * (1 - 8 * ROUNDOFF) - reach, value * (1 + 8 * ROUNDOFF) + reach
            return as_interval([np.maximum(low, 0), high], points)
        ends, mean = [], dist.mean()
        for sign, factor in zip((-1, 1), stretches(proof.achieved), strict=True):
            # The stop loss of mean + factor (X - mean), with the deductible moved to be safe.
            safe = (
                points * (1 - sign * np.sign(points) * 8 * ROUNDOFF) - sign * 2 * self._mean_error
            )
            with np.errstate(invalid="ignore"):
                value = np.asarray(dist.stop_loss(mean + (safe - mean) / factor))
            value = value if factor < math.inf else np.where(np.isnan(points), np.nan, 0)
            ends.append(stretched(value, factor) * (1 + sign * 64 * ROUNDOFF))
        return as_interval([ends[0], ends[1] + self._lost], points)

    def std(self) -> Interval:
        """Bound the sample's standard deviation. A Wasserstein certificate bounds it below only.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> [round(end, 1) for end in pwl.compress(range(1000)).bounds.std()]
        [288.6, 289.2]
        """
        proof, dist = self._proof, self._dist
        if not self._relative:  # it is at least the mean absolute deviation
            return max(
                2 * (dist.stop_loss(dist.mean()) - proof.achieved - 2 * self._rounding), 0.0
            ), math.inf
        least, most = stretches(proof.achieved)
        low, high = (
            dist.std() * least * (1 - 1e-13),
            float(stretched(dist.std(), most)) * (1 + 1e-13),
        )
        return low, math.hypot(high, math.sqrt(proof.tail_floor) * np.ptp(dist.support()))

    def spectral(self, spectrum: Callable[..., Any] | Mapping[float, float]) -> Interval:
        """Bound a spectral risk measure of the sample, or its price by a distortion.

        A function must be monotone, which is checked at 4,000 levels. It is integrated numerically,
        with an allowance of 1e-9 for that.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> [round(end) for end in pwl.compress(range(1000)).bounds.spectral(lambda p: 2 * p)]
        [666, 666]
        """
        proof, dist = self._proof, self._dist
        value = dist.spectral(spectrum)
        if isinstance(spectrum, Mapping):
            levels, weights = np.array([pair for pair in spectrum.items() if pair[1]], float).T
            low, high = (
                math.fsum(each * weights) / math.fsum(weights) for each in self.tvar(levels)
            )
            return low - self._rounding, high + self._rounding
        if isinstance(spectrum, Distortion) and spectrum._level is not None:
            return self.tvar(spectrum._level)
        gap = value - dist.mean()
        slack = 1e-9 * (abs(gap) + dist.stop_loss(dist.mean())) + self._mean_error + self._rounding
        if isinstance(spectrum, Distortion):
            if self._relative:
                spectrum._require_one_bend()
            peak = spectrum._steepest
            floor = np.array(proof.tail_floor)
            light = (
                sum(float(spectrum._weight(floor, side)) for side in (False, True)) if floor else 0
            )
            slack += light * float(np.ptp(dist.support()))
        else:
            peak = _peak(spectrum, self._relative)
        if not self._relative:
            reach = proof.achieved and proof.achieved * peak
            return value - reach - slack, value + reach + slack
        low, high = sorted(
            math.copysign(stretched(abs(gap), f), gap) for f in stretches(proof.achieved)
        )
        return dist.mean() + low - slack, dist.mean() + high + slack

    def __repr__(self) -> str:
        return f"Bounds({self._dist.certificate or 'no certificate'})"
