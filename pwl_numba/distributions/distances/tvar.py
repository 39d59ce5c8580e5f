"""Measure a distribution against a sample."""

import math

from numpy.typing import ArrayLike

from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import parallel_map
from pwl_numba.distributions.distances.tvar_sweep import half_error
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.resolution import is_light, resolved
from pwl_numba.samples import bin_table, sorting
from pwl_numba.samples.sample import as_sample


def tvar_error(
    dist: PiecewiseLinear,
    sample: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    nan_policy: str = "raise",
) -> float:
    """Measure the worst relative TVaR error of a distribution against a sample.

    This is the supremum of ``|tvar_dist(p) - tvar_sample(p)| / |tvar_sample(p) - mean|``, found in
    closed form over all levels, those between the sample's included. Each level is measured in
    its shorter tail: the lower below one half and the upper above. If the means agree, the other
    tail has the same relative error.

    A weighted sample may end in masses too light for levels to hold. Its quantile function is then
    also measured after averaging between neighbouring floats, which changes TVaR at none of them
    from 2**-53 up, and the smaller result counts.

    Parameters
    ----------
    dist : PiecewiseLinear
        The distribution to measure. Its certificate is not consulted.
    sample : array_like
        The values, in any order.
    weights : array_like, optional
        A non-negative weight for each value.
    nan_policy : {"raise", "omit"}
        What to do with missing values.

    Returns
    -------
    float
        Against a constant sample, 0 for that constant and infinity for anything else.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> pwl.tvar_error(pwl.PiecewiseLinear([0, 4], [0, 1]), [1, 3])
    1.0
    """
    if not isinstance(dist, PiecewiseLinear):
        raise TypeError(f"dist must be a PiecewiseLinear, not {type(dist).__name__}")
    table = bin_table.distinct(*sorting.sort(as_sample(sample, weights, nan_policy))[:2])
    if len(table) == 1:
        return 0.0 if dist.support() == (table[0, bin_table.LOW],) * 2 else math.inf
    mass, offset, mean, rest = bin_table.centre(table)
    points = (dist.x - mean) - rest, dist.y.copy()
    error = _sweep(offset, mass, *points)
    if weights is not None and is_light(mass):
        return min(error, _sweep(*resolved(offset, mass), *points))
    return error


def _sweep(offset: Floats, mass: Floats, x: Floats, y: Floats) -> float:
    run = parallel_map if mass.size > 1 << 16 else map
    sweeps = run(lambda upper: half_error(offset, mass, x, y, upper), (False, True))
    return max(max(light, heavy) for light, heavy, _, _ in sweeps)
