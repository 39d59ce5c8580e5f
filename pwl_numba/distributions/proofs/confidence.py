"""How far a simulation may be from the law that it was drawn from."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pwl_numba.core import accuracy, checks
from pwl_numba.core.naming import public
from pwl_numba.distributions.proofs.bounds import Interval, as_interval
from pwl_numba.distributions.segments import Piecewise

#: Values in a tail: with fewer than the first there is no interval, and below the second a warning.
_LEAST, _FEW = 10, 50
_TOO_NARROW = "so the interval may be too narrow; simulate more years"
_FITTED = 1000  # values to which a Pareto tail is fitted, if the sample has ten times as many
_INFINITE_VARIANCE = 0.5  # the shape of a generalised Pareto tail from which that holds


def _binomial_quantile(chance: float, size: float, p: float) -> float:
    """Return the least count whose binomial cdf reaches a chance."""
    low, high = -1.0, size
    while high - low > max(1, 1e-12 * size):
        k = (low + high) // 2
        low, high = (low, k) if special.betainc(size - k, k + 1, 1 - p) >= chance else (k, high)
    return high


def _tail_shape(dist: Piecewise, size: float, count: float) -> float:
    """Return the shape of a generalised Pareto tail, fitted by maximum likelihood."""
    count = max(min(max(count, _FITTED), size / 10, 10 * _FITTED), min(_FEW, size / 2))
    x = dist.isf((np.arange(int(count)) + 0.5) / size) - dist.isf(int(count) / size)
    if (x := x[x > 0]).size < _LEAST or x[0] == x[_LEAST // 2]:  # a capped tail is not heavy
        return 0.0
    rates = np.geomspace(1e-2, 1e3, 60) / np.median(x)
    shapes = np.log1p(rates[:, None] * x).mean(axis=1)
    return float(shapes[np.argmin(np.log(shapes / rates) + shapes)])


def _reach(dist: Piecewise, size: float, level: float) -> tuple[float, float]:
    """Return how far below and above a sample's mean the true mean may be.

    Losses are skewed, so the usual interval is too short on one side. That side is lengthened by
    Hall's (1992) transformation.
    """
    if not (std := dist.std()):
        return 0.0, 0.0
    z, bend = special.stdtrit(size - 1, (1 + level) / 2), dist.stats("s") / math.sqrt(size) / 3
    far = (
        (1 - np.cbrt(1 - abs(bend) * (3 * z + 1.5 * abs(bend)))) / abs(bend)
        if abs(bend) > 1e-6
        else z
    )
    error = std / math.sqrt(size - 1)
    return (z * error, max(far, z) * error)[:: 1 if bend > 0 else -1]


@public()
class Confidence:
    """Confidence intervals for the law that a compressed sample was drawn from.

    Get them as ``dist.confidence``. They tell whether enough years were simulated. They are
    statistical, not proven: for what is proven about the sample itself, see `Bounds`. The values
    must have been drawn independently. Each interval is widened by the certificate.

    References
    ----------
    Hall (1992), On the removal of skewness by transformation, Journal of the Royal Statistical
    Society B 54(1).

    Examples
    --------
    >>> import numpy as np
    >>> import pwl_numba as pwl
    >>> dist = pwl.compress(np.random.default_rng(0).exponential(size=100_000))
    >>> low, high = dist.confidence.tvar(0.99)
    >>> bool(low < 1 + np.log(100) < high), round(high - low, 1)
    (True, 0.2)
    """

    def __init__(self, dist: Piecewise, warn: Callable[[str], Any] | None = None) -> None:
        self._dist, self._warn = dist, warn or accuracy.warn

    def __reduce__(self) -> Any:
        return Confidence, (self._dist,)

    def _size(self) -> float:
        proof = self._dist.bounds._proof
        if proof.observations == 0:
            raise ValueError(
                "the sample has unequal weights that are not counts, so its effective size is not "
                "known; simulate it again with other seeds to see its sampling error"
            )
        if proof.observations is None:
            self._warn(
                "this result was stored before version 0.3, and does not say whether its sample "
                "had weights; the interval is right only if it had none"
            )
        return float(proof.observations or proof.sample_size)

    def _each(self, p: ArrayLike, level: float, one: Callable[..., Interval]) -> Interval:
        levels, size = checks.as_levels(p), self._size()
        level = checks.as_fraction(checks.as_levels(level, "level")[()], "level")
        ends = [
            one(each, level, size) if each == each else (each, each)
            for each in levels.ravel().tolist()
        ]
        return as_interval(np.transpose(ends), levels)

    def _require(self, count: float, few: float, where: str) -> None:
        count = round(count, 6)
        only = f"only {int(count)} values {where}"
        if count < min(few, _LEAST):
            raise ValueError(f"{only}, too few for an interval; simulate more years")
        if count < few:
            self._warn(f"{only}, {_TOO_NARROW}")

    def value_at_risk(self, p: ArrayLike, level: float = 0.95) -> Interval:
        """Return an interval for VaR at `p`. It lies between two of the sample's values.

        It holds for any law, with at least the probability `level`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> dist = pwl.compress(range(1000), quantile_accuracy=1e-4)
        >>> [round(end) for end in dist.confidence.value_at_risk(0.9)]
        [880, 918]
        """

        def one(p: float, level: float, size: float) -> Interval:
            first, last = (
                _binomial_quantile(c, size, p) for c in ((1 - level) / 2, (1 + level) / 2)
            )
            self._require(min(p, 1 - p) * size, _LEAST, f"lie beyond the level {p:g}")
            if first <= 0 or last >= size:
                raise ValueError(
                    f"{size:,.0f} values are too few for an interval at the level {p:g} with a "
                    f"confidence of {level:.15g}; simulate more years, or ask for less confidence"
                )
            low, high = self._dist.bounds.value_at_risk(np.array([first - 0.5, last + 0.5]) / size)
            return low[0], high[1]

        return self._each(p, level, one)

    def _check_tails(self, size: float, count: float, signs: tuple[int, ...]) -> None:
        shape = max(_tail_shape(sign * self._dist, size, count) for sign in signs)
        if shape > _INFINITE_VARIANCE:
            self._warn(
                f"the tail is too heavy for this interval: it falls like x**-{1 / shape:.2g}, so "
                "its variance may be infinite and the interval too narrow. The interval for "
                "value_at_risk still holds"
            )

    def _tail_mean(self, p: float, level: float, size: float) -> Interval:
        dist, tail = self._dist, 1 - p
        self._require(tail * size, _FEW, f"lie beyond the level {p:g}" if p else "were drawn")
        excess = dist.layer(dist.value_at_risk(p)) if p else dist
        # If nearly all values are one and the same, only the others say anything of the spread.
        same = np.diff(excess.z)[excess.delta == 0].max(initial=0)
        if 0.5 < (1 - same) * size < min(_FEW, tail * size - 1):
            self._warn(f"only {(1 - same) * size:.0f} values differ from the rest, {_TOO_NARROW}")
        self._check_tails(size, tail * size, (1,) if p else (1, -1))
        (below, above), (low, high) = _reach(excess, size, level), dist.bounds.tvar(p)
        return low - below / tail, high + above / tail

    def tvar(self, p: ArrayLike, level: float = 0.95) -> Interval:
        """Return an interval for TVaR at `p`, which holds with about the probability `level`.

        It needs a finite variance. A tail that looks too heavy for that gets a warning.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> [round(end) for end in pwl.compress(range(1000)).confidence.tvar(0.9)]
        [938, 962]
        """
        return self._each(p, level, self._tail_mean)

    def mean(self, level: float = 0.95) -> Interval:
        """Return an interval for the mean, on the same terms as `tvar`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> [round(end) for end in pwl.compress(range(1000)).confidence.mean()]
        [482, 517]
        """
        return self._each(0.0, level, self._tail_mean)

    def __repr__(self) -> str:
        proof = self._dist.certificate
        return f"Confidence({f'from {proof.sample_size:,} values' if proof else 'no certificate'})"
