"""Estimate a sum's cdf at single thresholds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pwl_numba.aggregation.estimate import Threshold
from pwl_numba.aggregation.methods.aep.joint import MOST_AEP_RISKS, Model
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.risk import Estimate


@dataclass(frozen=True)
class Solver:
    """A model, and the algorithm that is run on it."""

    model: Model
    run: Callable[[list[Threshold], float], list[Estimate]]

    def _exact(self, s: float) -> Estimate | None:
        low, high = self.model.ends
        if np.isnan(s):
            return Estimate(s, s, s, True, 0, "exact")
        if s >= high or s < low or s == -np.inf:
            return Estimate(float(s >= high), float(s < high), 0.0, True, 0, "exact")
        if s == low and self.model.dim <= MOST_AEP_RISKS:
            atom = self.model.bottom_atom()
            return Estimate(atom, 1 - atom, 0.0, True, 2**self.model.dim, "exact")
        return None

    def estimates(
        self, s: Floats, rtol: float | Floats, share: float = 1.0, atol: float | Floats = 0.0
    ) -> list[Estimate]:
        """Estimate the cdf at each threshold, using at most `share` of the budget for each."""
        goals = [Threshold(*map(float, each)) for each in np.broadcast(s, rtol, atol)]
        known = [self._exact(goal.s) for goal in goals]
        unknown = [goal for goal, exact in zip(goals, known, strict=True) if exact is None]
        found = iter(self.run(unknown, share) if unknown else ())
        return [exact or next(found) for exact in known]
