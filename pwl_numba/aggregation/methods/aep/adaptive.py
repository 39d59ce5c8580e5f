"""Adaptive AEP: split only the simplexes whose estimate still moves."""

import math

import numpy as np

from pwl_numba.aggregation.estimate import Threshold
from pwl_numba.aggregation.methods.aep.joint import Model
from pwl_numba.aggregation.methods.aep.simplexes import Splitting, probe_rule
from pwl_numba.core.jit import Floats
from pwl_numba.core.progress import Meter
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.distributions.risk import Estimate

BUDGET = 2 * 10**8
_MOST_LEAVES = 1_500_000  # with about 100 bytes each
_NOISE = 4e-16  # in one value of the joint cdf: a logarithm and an exponential, each off by an ulp
#: The error of a simplex is its last correction times ``_SMOOTH + _ROUGH * roughness**2``. For a
#: smooth density later corrections fall geometrically and total under half of it. `_ROUGH` is a
#: calibration, which the tests on known sums hold to a coverage of 95%.
_SMOOTH, _ROUGH = 0.5, 60
_TRUSTED_ROUGHNESS = 0.3  # above it the cubes' densities differ twofold: no extrapolation
#: A density that is linear and not negative averages at most a few times more over the enclosing
#: cube than over the inner one. Mass beyond this factor counts in full as error.
_MOST_PROPORTION = 4
_OWN, _VALUE, _ERROR = -3, -2, -1  # rows that follow a simplex's own


def _assess(model: Model, splitting: Splitting, simplexes: Floats, span: float) -> Floats:
    """Append to each simplex its cube's measure, an estimate of its own, and the error of that.

    The extrapolation of Equation 27 is exact for a linear density. Comparing it on a simplex and
    on the children gives the quadratic term, which is removed; the difference is the error.

    Mass can also hide from all those cubes, or sit in a thin sheet or a point, where they agree by
    accident. Both show in the cube that encloses the simplex, whose mass is then out of proportion
    to the inner cube's. That test compares probabilities only, so it does not depend on units.
    """
    own, children, enclosing = model.measure(
        simplexes, probe_rule(splitting), span, splitting.lattice
    )
    ratio, shrink = splitting.volume_ratio, splitting.error_ratio(splitting.dim + 2, signed=True)
    fine = own + ratio * children
    change = fine - ratio * own
    enclosing, expected = np.abs(enclosing), np.abs(own) / splitting.alpha**splitting.dim
    roughness = np.abs(expected - enclosing) / (expected + enclosing + 1e-300)
    hidden = np.maximum(enclosing - _MOST_PROPORTION * expected, 0)
    error = np.abs(change) * (_SMOOTH + _ROUGH * roughness**2) + hidden
    # Where the density jumps, a sliver of the enclosing cube can differ while all inner cubes
    # agree. A sliver of share f has a roughness of f / 2, and up to f² of the cube is in the
    # simplex.
    jumps = (np.abs(change) <= 1e-9 * enclosing) | model.holds_break(
        simplexes, span / splitting.lattice
    )
    error += jumps * 4 * roughness**2 * enclosing
    value = np.clip(
        fine + change * (shrink / (1 - shrink)) * (roughness < _TRUSTED_ROUGHNESS), 0, enclosing
    )
    error = np.minimum(error, np.maximum(value, enclosing - value))
    return np.vstack((simplexes, own * simplexes[-1], value * simplexes[-1], error))


def estimate(model: Model, goal: Threshold, meter: Meter) -> Estimate:
    """Estimate the cdf at one threshold."""
    splitting, dim, span = Splitting.of(model.dim), model.dim, goal.s - model.ends[0]
    price = len(probe_rule(splitting).corners)

    def assess(block: Floats) -> Floats:
        leaves = _assess(model, splitting, block, span)
        meter.spend(price * block.shape[1])
        return leaves

    leaves, settled = assess(splitting.root(splitting.lattice)), 0.0
    for turn in range(100_000):
        errors = leaves[_ERROR]
        cdf = min(max(settled + float(leaves[_VALUE].sum()), 0.0), 1.0)
        # The corners' roundings are independent, so they grow as the root of their number.
        rounding = _NOISE * cdf * splitting.volume_ratio * math.sqrt(meter.spent)
        error, tolerance = float(errors.sum()) + rounding, goal.tolerance(cdf)
        room = (
            min((meter.budget - meter.spent) // price, _MOST_LEAVES - errors.size)
            // splitting.branching
        )
        # An edge this short beside its corner is at the limit of floats.
        open_errors = errors * (np.abs(leaves[dim]) > 1e-13 * np.abs(leaves[:dim]).max(axis=0))
        early = turn < 2  # the first levels are too coarse for their agreement to mean anything
        stuck = open_errors.sum() <= max(error / 100, 30 * rounding) and not early
        if room <= 0 or stuck or (error <= tolerance and not early):
            break
        order = np.argsort(-open_errors, kind="stable")
        # Split the worst simplexes: twice the error still to go, or three quarters of it all.
        aim = min(0.75 * open_errors.sum(), 2 * (error - tolerance))
        count = (
            errors.size if early else int(np.searchsorted(np.cumsum(open_errors[order]), aim)) + 1
        )
        count = min(max(count, min(np.count_nonzero(open_errors), 2000 // price)), room)
        parents, leaves = leaves[:, order[:count]], leaves[:, order[count:]]
        settled += math.fsum(parents[_OWN].tolist())
        children = splitting.split(parents[: dim + 2])
        parts = chunks(children.shape[1], least=max(1, 60_000 // price), most=1 << 20)
        leaves = np.hstack([leaves, *parallel_map(assess, [children[:, part] for part in parts])])
    return Estimate(cdf, 1 - cdf, error, error <= tolerance, meter.spent, "aep")
