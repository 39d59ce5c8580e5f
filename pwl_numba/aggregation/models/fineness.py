"""How finely the estimated parts of a model are tabulated. One fineness serves a whole tree."""

import math
from typing import NamedTuple

from pwl_numba.aggregation.methods.sampled.sampler import LEAST_SIZE
from pwl_numba.distributions.tabulation import Request

#: What one step of `level` does to the accuracy, and one step of `reach` to a tail.
_FINER, _FURTHER = 3.0, 30.0
MOST_LEVEL, _MOST_REACH = 4, 4
NOT_ASKED = 1.0  #: stands for the tail on a side that no question was about
#: At first, tables have their full accuracy out to these lower and upper tails. That suits the
#: levels of capital. They go on to tails of these multiples of the tolerance.
_FULL, _ENDS = (3e-2, 1e-3), (0.5, 1e-3)
_LAST = 1e-8, 1e-10  # tails that no table passes
#: The size of a sampled sum at one tolerance. It grows with this power of the accuracy, and falls
#: with each level of the tree, since the errors of many small parts cancel.
_USUAL_SIZE, _USUAL_TOLERANCE, _SAMPLING_POWER = 1 << 16, 1e-3, 1.4
_FINEST_SAMPLED = 5e-5


class Fineness(NamedTuple):
    """What a total with a tolerance asks of its parts, and they of theirs."""

    rtol: float
    level: int = 0
    reach: tuple[int, int] = 0, 0  #: into the lower tail, and into the upper
    depth: int = 0  #: the number of sampled sums that the part is inside

    @property
    def tolerance(self) -> float:
        """The tolerance that its level amounts to."""
        return self.rtol / _FINER**self.level

    @property
    def sample_size(self) -> int:
        """The points in each replicate of a sampled sum; 0 if sampling cannot be fine enough."""
        if self.rtol < _FINEST_SAMPLED or max(self.reach) > 1:
            return 0
        doublings = math.floor(_SAMPLING_POWER * math.log2(_USUAL_TOLERANCE / self.tolerance))
        # The noise of a direct part reaches the answer almost whole, so it gets twice as many.
        halvings = self.depth + 1 if self.depth else 0
        return max(int(_USUAL_SIZE * 2.0 ** (doublings - halvings)), LEAST_SIZE)

    def inside_sampled(self) -> "Fineness":
        """Return the fineness for the risks of a sampled sum."""
        return self._replace(depth=self.depth + 1)

    def request(self) -> Request:
        """Return what is asked of each table."""
        factors = [_FURTHER**-steps for steps in self.reach]
        ends = [max(min(self.rtol * _ENDS[k], _FULL[k]) * factors[k], _LAST[k]) for k in (0, 1)]
        full = [max(_FULL[k] * factors[k], ends[k]) for k in (0, 1)]
        own = Request(max(self.tolerance / 3, 1e-9), 0.2, (ends[0], ends[1]), (full[0], full[1]))
        return own if self.reach[0] else own._replace(least_scale=2.0)

    def reaching(self, tails: tuple[float, float]) -> "Fineness":
        """Return a fineness whose full accuracy covers a lower and an upper tail."""
        steps = (math.log(f / max(q, 1e-300), _FURTHER) for f, q in zip(_FULL, tails, strict=True))
        lower, upper = (min(math.ceil(each - 0.01), _MOST_REACH) for each in steps)
        return self._replace(reach=(max(lower, self.reach[0]), max(upper, self.reach[1])))

    def after_miss(self, factor: float, tails: tuple[float, float]) -> "Fineness":
        """Return the next to try, if the parts' errors were too large by a factor in some tails."""
        if (further := self.reaching(tails)) != self:
            return further
        steps = math.ceil(math.log(1.2 * min(max(factor, 1), 1e3), _FINER))
        lower, upper = (
            min(k + (q < NOT_ASKED), _MOST_REACH) for k, q in zip(self.reach, tails, strict=True)
        )
        return Fineness(self.rtol, min(self.level + steps, MOST_LEVEL), (lower, upper))
