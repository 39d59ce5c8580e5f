"""The Wasserstein distance and the sampling error measured in it."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core.floats import running_sum
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.distances.area import (
    QuantileCurve,
    area_between,
    bridge_integral,
    even_levels,
)
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.samples import sorting
from pwl_numba.samples.sample import Sample, as_sample

_NARROWEST = 1e-300  # the reciprocal of a narrower step in level could overflow


def make_curve(z: Floats, left: Floats, right: Floats) -> QuantileCurve:
    """Return a curve in the form that the kernels are compiled for."""
    return QuantileCurve(*(frozen(np.ascontiguousarray(array)) for array in (z, left, right)))


def curve_of_points(x: Floats, y: Floats) -> QuantileCurve:
    """Return the quantile function through interpolation points."""
    rising = np.flatnonzero(y[1:] - y[:-1] > _NARROWEST)
    return make_curve(np.append(y[rising], 1.0), x[rising], x[rising + 1])


def curve_of_sample(ordered: Sample) -> QuantileCurve:
    """Return the quantile function of a sorted sample, without steps too light to move a level."""
    values = ordered.values
    if ordered.weights.size:
        z = running_sum(ordered.weights.copy())
        z /= z[-1]
        if not (rising := z[1:] - z[:-1] > _NARROWEST).all():
            z, values = np.append(z[:-1][rising], 1.0), values[rising]
    else:
        z = np.empty(values.size + 1)
        parallel_map(lambda part: even_levels(z, part.start, part.stop), chunks(z.size))
    return make_curve(z, values, values)


def distance(a: QuantileCurve, b: QuantileCurve) -> float:
    """Return the area between two curves."""
    fine, coarse = (a, b) if a.z.size >= b.z.size else (b, a)

    def area(part: slice) -> float:
        z = coarse.z[part.start : part.stop + 1]
        first = max(int(np.searchsorted(fine.z, z[0], "right")) - 1, 0)
        cells = QuantileCurve(*(array[first:] for array in fine))
        return area_between(cells, QuantileCurve(z, coarse.left[part], coarse.right[part]))

    # Cut the coarse curve where that shares out the fine one's cells evenly.
    starts = [part.start for part in chunks(fine.left.size, least=1 << 16)]
    cuts = np.searchsorted(coarse.z, fine.z[[*starts, -1]]).tolist()
    parts = [slice(*pair) for pair in itertools.pairwise(cuts) if pair[0] < pair[1]]
    return math.fsum(parallel_map(area, parts))


def expected_distance(curve: QuantileCurve, observations: float) -> float:
    """Return the estimate of Definition 4.11 for a discrete curve."""
    parts = [slice(part.start, part.stop + 1) for part in chunks(curve.left.size)]
    areas = parallel_map(lambda part: bridge_integral(curve.z[part], curve.left[part]), parts)
    return math.sqrt(2 / (math.pi * observations)) * math.fsum(areas)


def effective_size(sample: Sample) -> float:
    """Count observations: whole weights are repeats; others give Kish's effective size."""
    weights = sample.weights
    if not sample.whole:
        return float(weights.sum() ** 2 / np.einsum("i,i", weights, weights))
    return sample.observations


def _curve(item: Any, weights: ArrayLike | None, nan_policy: str, name: str) -> QuantileCurve:
    if not isinstance(item, PiecewiseLinear):
        if isinstance(item, Distribution):
            raise TypeError(f"{name} is a {type(item).__name__}; convert it with to_pwl")
        return curve_of_sample(sorting.sort(as_sample(item, weights, nan_policy, name=name)))
    if weights is not None:
        raise TypeError(f"{name}_weights applies to a sample, but {name} is a distribution")
    return curve_of_points(item.x, item.y)


def wasserstein_distance(
    a: PiecewiseLinear | ArrayLike,
    b: PiecewiseLinear | ArrayLike,
    a_weights: ArrayLike | None = None,
    b_weights: ArrayLike | None = None,
    *,
    nan_policy: str = "raise",
) -> float:
    """Return the Wasserstein distance of order 1: the area between two cdfs, in closed form.

    Parameters
    ----------
    a, b : PiecewiseLinear or array_like
        Each a distribution or a sample.
    a_weights, b_weights : array_like, optional
        Weights for a sample.
    nan_policy : {"raise", "omit"}
        What to do with missing values.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> pwl.wasserstein_distance(pwl.PiecewiseLinear([0, 1], [0, 1]), [0.5])
    0.25
    """
    return distance(_curve(a, a_weights, nan_policy, "a"), _curve(b, b_weights, nan_policy, "b"))


def discretized_wasserstein_distance(dist: PiecewiseLinear, sample: ArrayLike) -> float:
    """Return the mean gap between the order statistics and the quantiles at (i - ½)/n.

    Parameters
    ----------
    dist : PiecewiseLinear
        The approximation. If its levels are multiples of 1/n, the result is at most
        `wasserstein_distance`.
    sample : array_like
        The n values.

    References
    ----------
    Arbenz and Guevara-Alarcón (2018), Piecewise linear approximation of empirical distributions
    under a Wasserstein distance constraint, Definition 3.2.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> pwl.discretized_wasserstein_distance(pwl.PiecewiseLinear([0, 4], [0, 1]), [1, 4])
    0.5
    """
    if not isinstance(dist, PiecewiseLinear):
        raise TypeError(f"dist must be a PiecewiseLinear, not {type(dist).__name__}")
    values = sorting.sort(as_sample(sample)).values
    return float(np.abs(values - dist.ppf((np.arange(values.size) + 0.5) / values.size)).mean())


def sampling_error(
    sample: ArrayLike, *, weights: ArrayLike | None = None, nan_policy: str = "raise"
) -> float:
    r"""Estimate the Wasserstein distance from a sample to the distribution it was drawn from.

    .. math:: \sqrt{\frac{2}{\pi n}} \int \sqrt{F(x) (1 - F(x))} \, dx

    The estimate is consistent for independent draws with a finite moment of order above 2.

    Parameters
    ----------
    sample : array_like
        The values.
    weights : array_like, optional
        Whole numbers count as repeats. With other weights the sample counts as
        ``sum(w)**2 / sum(w**2)`` observations.
    nan_policy : {"raise", "omit"}
        What to do with missing values.

    References
    ----------
    Arbenz and Guevara-Alarcón (2018), Definition 4.11.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> round(pwl.sampling_error([0, 1]), 4)
    0.2821
    """
    ordered = sorting.sort(as_sample(sample, weights, nan_policy))
    return expected_distance(curve_of_sample(ordered), effective_size(ordered))
