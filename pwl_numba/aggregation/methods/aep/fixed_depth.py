"""The AEP algorithm at a fixed depth (Arbenz, Embrechts and Puccetti, 2011)."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pwl_numba.aggregation.methods.aep.joint import Model
from pwl_numba.aggregation.methods.aep.simplexes import Splitting, depth_rule
from pwl_numba.core.elementary import LANES
from pwl_numba.core.jit import Floats
from pwl_numba.core.progress import Meter
from pwl_numba.core.threads import parallel_map

BUDGET = 10**9
_RULE_CORNERS = 60_000  # the last iterations are one rule of at most so many corners
_RULE_POINTS = 200  # and it stops growing at so many coordinates, to stay in the cache
_LEAST_ROOTS = 60  # it is applied to at least so many simplexes, to fill the vector lanes
_FEW_CORNERS = 4000  # so few are one rule, since evaluating the marginals again would cost more
_BLOCK = 8 * LANES  # simplexes that share one evaluation of the marginals


def cost(splitting: Splitting, iterations: int) -> int:
    """Return the paper's count M(n) of joint cdf evaluations; shared corners make ours fewer."""
    return splitting.cubes(iterations) << splitting.dim


def _up_to_order(simplexes: Floats) -> Floats:
    """Merge simplexes that differ only in the order of the axes, adding up their signs."""
    shapes = np.vstack((np.sort(simplexes[:-2], axis=0), simplexes[-2]))
    distinct, kind = np.unique(shapes, axis=1, return_inverse=True)
    return np.vstack((distinct, np.bincount(kind.ravel(), simplexes[-1])))


def _blocks(splitting: Splitting, level: int, size: int, exchangeable: bool) -> Iterator[Floats]:
    """Yield the simplexes of one level in blocks, depth first, holding few at a time."""
    if level == 0:
        yield splitting.root(splitting.lattice)
        return
    waiting = np.empty((splitting.dim + 2, 0))
    for parents in _blocks(splitting, level - 1, size, exchangeable):
        children = splitting.split(parents)
        waiting = np.hstack((waiting, _up_to_order(children) if exchangeable else children))
        while waiting.shape[1] >= size:
            yield waiting[:, :size]
            waiting = waiting[:, size:]
    if waiting.size:
        yield waiting


def fixed_depth(
    model: Model, span: float, splitting: Splitting, iterations: int, meter: Meter
) -> tuple[float, float]:
    """Return P_(n-1) and the cubes of iteration n, for a threshold `span` above the lower bound."""
    if iterations == 0:
        return 0.0, 0.0
    # Equal risks leave about one simplex in d! to measure.
    depth, roots = 1, _LEAST_ROOTS * (math.factorial(model.dim) if model.exchangeable else 1)
    if cost(splitting, iterations) <= _FEW_CORNERS:
        roots = 0
    while (
        depth < iterations
        and cost(splitting, depth + 1) <= _RULE_CORNERS
        and depth_rule(splitting, depth).points.size <= _RULE_POINTS
        and splitting.branching ** (iterations - depth - 1) >= roots
    ):
        depth += 1
    rule, share = depth_rule(splitting, depth), cost(splitting, depth)
    earlier = [sum(fixed_depth(model, span, splitting, iterations - depth, meter))]
    last = []

    def measure(block: Floats) -> Floats:
        sums = model.measure(block, rule, span, splitting.lattice) * block[-1]
        meter.spend(share * int(np.abs(block[-1]).sum()))
        return sums

    blocks = _blocks(splitting, iterations - depth, _BLOCK, model.exchangeable)
    while batch := list(itertools.islice(blocks, 32)):
        results = parallel_map(measure, batch)
        earlier.append(math.fsum(v for sums in results for v in sums[0].tolist()))
        last.append(math.fsum(v for sums in results for v in sums[1].tolist()))
    return math.fsum(earlier), math.fsum(last)
