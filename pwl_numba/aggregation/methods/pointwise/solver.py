"""Choose and run the method that estimates a sum's cdf."""

from dataclasses import dataclass

import numpy as np

from pwl_numba.aggregation.estimate import Estimate, Meter, Progress, Threshold
from pwl_numba.aggregation.methods.aep import adaptive
from pwl_numba.aggregation.methods.aep.joint import MOST_AEP_RISKS, CopulaModel, Model, aep_obstacle
from pwl_numba.aggregation.methods.qmc import conditional
from pwl_numba.core.jit import Floats


@dataclass(frozen=True)
class Solver:
    """A model with the user's settings."""

    model: Model
    method: str
    budget: int | None
    seed: int
    progress: Progress | None

    def order(self) -> list[str]:
        """Return the methods to try, best first."""
        model = self.model
        if not isinstance(model, CopulaModel):
            return ["aep"]
        if self.method != "auto":
            return [self.method]
        if aep_obstacle(model) or not model.copula._cheap_cdf or model.dim > 5:
            return ["qmc"]
        return ["aep", "qmc"] if model.dim <= 3 else ["qmc", "aep"]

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

    def _run(self, method: str, goals: list[Threshold], share: float) -> list[Estimate]:
        if method == "qmc":
            assert isinstance(self.model, CopulaModel)
            meter = Meter(
                int((self.budget or conditional.BUDGET) * share) * len(goals), self.progress
            )
            return conditional.estimate(self.model, goals, self.seed, meter)
        budget = int((self.budget or adaptive.BUDGET) * share)
        return [adaptive.estimate(self.model, goal, Meter(budget, self.progress)) for goal in goals]

    def estimates(
        self, s: Floats, rtol: float | Floats, share: float = 1.0, atol: float | Floats = 0.0
    ) -> list[Estimate]:
        """Estimate the cdf at each threshold, using at most `share` of the budget for each.

        Where "auto" has two methods AEP gets less, as it converges fast or hardly at all.
        """
        goals = [Threshold(*map(float, each)) for each in np.broadcast(s, rtol, atol)]
        found = {k: exact for k, goal in enumerate(goals) if (exact := self._exact(goal.s))}
        order, slack = self.order(), 1 if share == 1 else 4  # a part of a result may just miss
        for method in order:
            pending = [
                k
                for k, goal in enumerate(goals)
                if k not in found
                or found[k].error > slack * goal.tolerance(min(found[k].cdf, found[k].sf))
            ]
            if not pending:
                break
            part = share
            if method == "aep" and len(order) > 1:
                part /= 5 if method == order[0] else 50
            results = self._run(method, [goals[k] for k in pending], part)
            for k, new in zip(pending, results, strict=True):
                old = found.get(k, new._replace(evaluations=0))
                best = new if new.converged or new.error <= old.error else old
                found[k] = best._replace(evaluations=old.evaluations + new.evaluations)
        return [found[k] for k in range(s.size)]
