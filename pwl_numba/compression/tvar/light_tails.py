"""Compress a sample whose weights span more orders of magnitude than levels can hold.

The sample is replaced by its averages over steps of level (see `distributions.resolution`), which
have its TVaR at every float. Averaging keeps the convex order, so the averaged inner and outer
distributions of the bins still bracket the averaged sample.
"""

import numpy as np

from pwl_numba.compression.bins import Bins
from pwl_numba.compression.bracket import outer
from pwl_numba.compression.tvar import fast
from pwl_numba.compression.tvar.certify import error_bound
from pwl_numba.compression.tvar.chain import Search
from pwl_numba.compression.tvar.var_guard import Guard
from pwl_numba.core.floats import ROUNDOFF
from pwl_numba.core.jit import Floats, frozen
from pwl_numba.distributions.resolution import resolved
from pwl_numba.samples import bin_table as kernels


def _averaged(bins: Bins, values: Floats, mass: Floats, parts: Floats) -> Bins:
    """Return exact bins for the averaged distribution of ``values + parts``.

    Each is a single value, kept as a sum of two floats so that a large offset costs no digits.
    """
    origin = bins.mean[0]
    offsets, mass = resolved((values - origin) + parts, mass)
    table = kernels.distinct(frozen(offsets), frozen(mass))
    offsets, low = table[:, kernels.LOW].copy(), origin + table[:, kernels.LOW]
    table[:, kernels.LOW] = table[:, kernels.HIGH] = low
    table[:, kernels.EXCESS] = offsets - (low - origin)
    # Only a bin of several values has a mean that was summed about the pivots.
    pivots = bins.pivots if bins.is_coarse else (origin, origin)
    return Bins(table, bins.depth + 3 * len(bins.table), pivots)


def fit(
    bins: Bins,
    accuracy: float,
    observations: float,
    quantiles: Floats,
    guard: Guard,
    search: Search,
) -> tuple[Floats, Floats, float]:
    """Do `fast.fit` for the averaged sample."""
    inner = _averaged(bins, bins.low, bins.mass, bins.table[:, kernels.EXCESS])
    bounds = [inner]
    if bins.is_coarse:
        bracket, lean = bins.bracket(), 2 * (bins.depth + 16) * ROUNDOFF
        ends = bins.table[:, kernels.LOW : kernels.HIGH + 1].ravel()[bracket.order]
        bounds += [_averaged(bins, ends, outer(bracket, s * lean)[0], 0 * ends) for s in (-1, 1)]
    # Aim inside the accuracy by the width of the bracket, since the search sees one side only.
    steps = fast.steps(inner)
    width = max(error_bound(each.bracket(), *steps) for each in bounds[1:]) if bounds[1:] else 0
    if not width < accuracy:
        return *steps, width
    x, y, _ = fast.fit(inner, accuracy - width, observations, quantiles, guard, search)
    x = np.clip(x, bins.low.min(), bins.high.max())
    return x, y, max(error_bound(each.bracket(), x, y) for each in bounds)
