"""The AEP algorithm at a fixed depth (Arbenz, Embrechts and Puccetti, 2011)."""

import itertools
import math
from collections.abc import Iterator

from pwl_numba.aggregation.estimate import Meter
from pwl_numba.aggregation.models import Model
from pwl_numba.aggregation.simplexes import Splitting, depth_rule
from pwl_numba.kernels.jit import Floats
from pwl_numba.kernels.threads import parallel_map

BUDGET = 10**9
_RULE_CORNERS = 150_000  # the last iterations are one rule of at most so many corners
_LEAST_ROOTS = 60  # it is applied to at least so many simplexes, to fill the vector lanes


def cost(splitting: Splitting, iterations: int) -> int:
    """Return the paper's count M(n) of joint cdf evaluations; shared corners make ours fewer."""
    return splitting.cubes(iterations) << splitting.dim


def _blocks(splitting: Splitting, level: int, size: int) -> Iterator[Floats]:
    """Yield the simplexes of one level in blocks, depth first, holding few at a time."""
    stack = [(0, splitting.root(splitting.lattice))]
    while stack:
        depth, block = stack.pop()
        if depth == level:
            yield block
            continue
        children = splitting.split(block)
        stack += [(depth + 1, children[:, k : k + size]) for k in range(0, children.shape[1], size)]


def fixed_depth(
    model: Model, span: float, splitting: Splitting, iterations: int, meter: Meter
) -> tuple[float, float]:
    """Return P_(n-1) and the cubes of iteration n, for a threshold `span` above the lower bound."""
    if iterations == 0:
        return 0.0, 0.0
    depth = 1
    while (
        depth < iterations
        and cost(splitting, depth + 1) <= _RULE_CORNERS
        and splitting.branching ** (iterations - depth - 1) >= _LEAST_ROOTS
    ):
        depth += 1
    rule, share = depth_rule(splitting, depth), cost(splitting, depth)
    earlier = [sum(fixed_depth(model, span, splitting, iterations - depth, meter))]
    last = []

    def measure(block: Floats) -> Floats:
        sums = model.measure(block, rule, span, splitting.lattice) * block[-1]
        meter.spend(share * block.shape[1])
        return sums

    size = 64 if share * 64 > 1 << 17 else 512
    blocks = _blocks(splitting, iterations - depth, size if rule.points.size < 2000 else 16)
    while batch := list(itertools.islice(blocks, 32)):
        results = parallel_map(measure, batch)
        earlier.append(math.fsum(v for sums in results for v in sums[0].tolist()))
        last.append(math.fsum(v for sums in results for v in sums[1].tolist()))
    return math.fsum(earlier), math.fsum(last)
