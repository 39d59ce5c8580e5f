"""The questions that a model answers by simulating its inputs."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from pwl_numba.aggregation.models.sources import UNLIMITED, Effort
from pwl_numba.core import checks
from pwl_numba.core.cached import Memo, cached_property
from pwl_numba.core.progress import Progress
from pwl_numba.distributions.base import Distribution
from pwl_numba.simulation import checking
from pwl_numba.simulation import years as simulated
from pwl_numba.simulation.report import CrossCheck
from pwl_numba.simulation.simulators import Simulator, Source, as_simulator
from pwl_numba.simulation.streams import as_years, meter_of, seed_of


class Simulable(Distribution):
    """A distribution whose years can be drawn from its inputs."""

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    @abstractmethod
    def _simulator(self, effort: Effort) -> Simulator | None:
        """Return what draws years from its inputs; None if a table should be used instead."""

    def _kept_simulator(self, effort: Effort) -> Simulator | None:
        return self._memo(("simulator", effort), lambda: self._simulator(effort))

    def _source(self, effort: Effort) -> Source:
        """Return what its years are drawn from, when it is a leaf."""
        simulator = self._kept_simulator(effort)
        if simulator is not None and simulator.cost <= effort.draws_a_year:
            return simulator
        return self._memo("looked up", lambda: self._marginal("the total"))

    def _whole_simulator(self, effort: Effort) -> Simulator:
        """Return the simulator that has a row for each of its `_columns`."""
        return self._memo(("whole", effort), lambda: as_simulator(self._source(effort)))

    def _columns(self) -> list[str]:
        return ["total"]

    def _checked_nodes(self) -> list[checking.Node]:
        return [checking.Node("total", self, slice(None))]

    def _draw(self, shape: tuple[int, ...], generator: np.random.Generator) -> Any:
        size = math.prod(shape)
        simulated.require_room(size, 1, "use simulate, with chunks")
        simulator = self._whole_simulator(Effort.for_years(size))
        values = simulated.totals(simulator, size, seed_of(generator)) if size else np.empty(0)
        return values.reshape(shape) if shape else float(values[0])

    def simulate(
        self,
        years: int,
        random_state: Any = None,
        *,
        chunks: int | None = None,
        progress: Progress | bool | None = None,
    ) -> Any:
        """Simulate years. A `RiskSum` gives a column for each leaf; any other model gives "total".

        Parameters
        ----------
        years : int
            The number of rows. They are in random order.
        random_state : int, Generator or RandomState, optional
            A seed gives the same years on any number of threads.
        chunks : int, optional
            Return a lazy Dask data frame, with so many years in each partition.
        progress : bool or callable, optional
            True shows a progress bar. A function is called as ``progress(done, years)``. With
            `chunks` nothing is computed yet, so use Dask's own progress bar.

        Returns
        -------
        dict of ndarray, or dask.dataframe.DataFrame
            Either goes straight into `compress_joint`.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> risks = {"fire": stats.gamma(2), "motor": stats.gamma(3)}
        >>> years = pwl.RiskSum(risks, pwl.copulas.Gumbel(2)).simulate(100_000, random_state=0)
        >>> {name: round(float(values.mean()), 1) for name, values in years.items()}
        {'fire': 2.0, 'motor': 3.0}
        """
        years, names, seed = as_years(years), self._columns(), seed_of(random_state)
        meter, effort = meter_of(years, progress), Effort.for_years(years)
        if chunks is not None:
            length = as_years(chunks, "chunks")
            return simulated.lazy_frame(self._whole_simulator(effort), names, years, length, seed)
        simulated.require_room(years, len(names))
        values = simulated.leaves(self._whole_simulator(effort), years, seed, meter)
        return dict(zip(names, values, strict=True))

    def cross_check(
        self,
        p: float,
        years: int = 10**6,
        *,
        random_state: Any = 0,
        progress: Progress | bool | None = None,
    ) -> CrossCheck:
        """Compare each node's computed mean, VaR and TVaR with those of simulated years.

        The simulation draws every claim and every copula. It uses no computed table of a total.

        Parameters
        ----------
        p : float
            The level of VaR and TVaR.
        years, random_state, progress
            As for `simulate`.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([stats.gamma(2), stats.gamma(3)], pwl.copulas.Gumbel(2))
        >>> total.cross_check(0.99, 100_000).agrees
        True
        """
        level = float(checks.as_levels(checks.as_number(p, "p")))
        years, simulator = as_years(years), self._whole_simulator(UNLIMITED)
        return checking.cross_check(
            simulator, self._checked_nodes(), level, years, random_state, progress
        )
