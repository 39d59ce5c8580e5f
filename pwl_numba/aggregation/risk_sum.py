"""The distribution of a sum of dependent risks."""

import math
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.aggregation.aep import fixed_depth
from pwl_numba.aggregation.aep.joint import CopulaModel, JointCdfModel, Model
from pwl_numba.aggregation.aep.simplexes import Splitting
from pwl_numba.aggregation.copulas import Copula
from pwl_numba.aggregation.estimate import Estimate, Meter, Progress, warn
from pwl_numba.aggregation.old_pickles import upgraded
from pwl_numba.aggregation.pointwise import measures
from pwl_numba.aggregation.pointwise.quantiles import quantile
from pwl_numba.aggregation.pointwise.solver import MOST_AEP_RISKS, Solver, aep_obstacle
from pwl_numba.aggregation.risks import as_marginal
from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.core.quadrature import Integrand
from pwl_numba.distributions.base import DRAWN_LEVELS, Distribution, elementwise
from pwl_numba.distributions.piecewise import PiecewiseLinear

MOST_RISKS = 50
_LEAST_BUDGET = 1000


@public()
class RiskSum(Distribution):
    """The distribution of a sum of risks with given marginals and copula.

    Every value is an estimate, and one that misses `rtol` comes with an `AccuracyWarning`.

    Parameters
    ----------
    marginals : sequence
        From 2 to 50 distributions: frozen `scipy.stats` ones, SciPy's newer objects, this
        package's, or anything with a vectorised ``cdf`` and ``ppf``. They are called from several
        threads unless ``NUMBA_NUM_THREADS`` is 1.
    copula : Copula
        One of `pwl_numba.copulas`.
    method : {"auto", "aep", "qmc"}
        "aep" is the adaptive AEP algorithm, for up to 8 risks bounded below. "qmc" is randomised
        quasi-Monte Carlo, for any. "auto" starts with AEP for up to three risks and with "qmc" for
        more, and tries the other if the first does not converge.
    rtol : float
        The error allowed in a probability, relative to the smaller of cdf and sf.
    max_evaluations : int, optional
        The budget of one method for one probability. By default 1e9 evaluations of the joint cdf
        for `aep`, 2e8 for adaptive AEP, and 2e7 evaluations of marginals for "qmc".
    random_state : int, Generator or RandomState
        Seeds "qmc", once: a sum always gives the same answer to the same question.
    progress : callable, optional
        Called as ``progress(evaluations, budget)`` while a probability is computed.

    References
    ----------
    Arbenz, Embrechts and Puccetti (2011), The AEP algorithm for the fast computation of the
    distribution of the sum of dependent random variables, Bernoulli 17(2).

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> total = pwl.RiskSum([stats.lomax(0.9), stats.lomax(1.8)], pwl.copulas.Clayton(1.2))
    >>> round(total.sf(100), 5), round(total.value_at_risk(0.99))
    (0.01631, 170)
    """

    _solver: Solver
    #: The relative tolerance.
    rtol: float

    def __init__(
        self,
        marginals: Iterable[Any],
        copula: Copula,
        *,
        method: str = "auto",
        rtol: float = 1e-4,
        max_evaluations: int | None = None,
        random_state: Any = 0,
        progress: Progress | None = None,
    ) -> None:
        if not isinstance(marginals, Iterable):
            raise TypeError("marginals must be a list of distributions, one for each risk")
        sources = list(marginals)
        if not 2 <= len(sources) <= MOST_RISKS:
            raise ValueError(
                f"marginals must hold from 2 to {MOST_RISKS} risks, not {len(sources)}"
            )
        if not isinstance(copula, Copula):
            raise TypeError(
                f"copula must be one of pwl_numba.copulas, such as Clayton(1.2), not {copula!r:.60}"
            )
        copula._check_dim(len(sources))
        risks = [as_marginal(source, f"marginals[{k}]") for k, source in enumerate(sources)]
        model = CopulaModel(risks, copula)
        if checks.as_choice(method, "method", ("auto", "aep", "qmc")) == "aep":
            self._require_aep(model)
        seed = int(checks.as_generator(random_state).integers(2**63))
        self._configure(model, method, rtol, max_evaluations, seed, progress)

    def _configure(
        self,
        model: Model,
        method: str,
        rtol: float,
        budget: int | None,
        seed: int,
        progress: Progress | None,
    ) -> None:
        if budget is not None:
            budget = checks.as_count(budget, "max_evaluations", _LEAST_BUDGET)
        if progress is not None and not callable(progress):
            raise TypeError("progress must be a function of (evaluations, budget), or None")
        solver = Solver(model, method, budget, seed, progress)
        vars(self).update(_solver=solver, rtol=checks.as_fraction(rtol, "rtol"))

    def __getstate__(self) -> dict[str, Any]:
        model = self._solver.model
        if isinstance(model, CopulaModel):
            risks = {"marginals": [each.source for each in model.marginals], "copula": model.copula}
        else:
            assert isinstance(model, JointCdfModel)
            risks = {"joint_cdf": model.function, "lower_bounds": model.lower}
        names = ("method", "budget", "seed", "progress")
        return risks | {name: getattr(self._solver, name) for name in names} | {"rtol": self.rtol}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(upgraded(state))
        if "copula" in state:
            sources = enumerate(state.pop("marginals"))
            risks = [as_marginal(source, f"marginals[{k}]") for k, source in sources]
            self._configure(CopulaModel(risks, state.pop("copula")), **state)
        else:
            self._configure(
                JointCdfModel(state.pop("joint_cdf"), state.pop("lower_bounds")), **state
            )

    @staticmethod
    def _require_aep(model: Model) -> None:
        if obstacle := aep_obstacle(model):
            raise ValueError(obstacle)

    @classmethod
    def from_joint_cdf(
        cls,
        joint_cdf: Callable[[Floats], ArrayLike],
        lower_bounds: ArrayLike,
        *,
        rtol: float = 1e-4,
        max_evaluations: int | None = None,
        progress: Progress | None = None,
    ) -> "RiskSum":
        """Build the sum of risks from their joint cdf. Only AEP can run on it.

        Parameters
        ----------
        joint_cdf : callable
            Maps an array of shape (m, d) to m probabilities. It is never called below the bounds.
        lower_bounds : array_like
            A finite lower bound for each of the d risks, from 2 to 8.
        rtol, max_evaluations, progress
            As for `RiskSum`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> cube = pwl.RiskSum.from_joint_cdf(lambda x: x.clip(0, 1).prod(axis=1), [0, 0, 0])
        >>> round(cube.cdf(1), 6)
        0.166667
        """
        if not callable(joint_cdf):
            raise TypeError("joint_cdf must be a function of an array of shape (points, risks)")
        lower = checks.as_vector(lower_bounds, "lower_bounds").copy()
        checks.require_finite(lower, "lower_bounds")
        if not 2 <= lower.size <= MOST_AEP_RISKS:
            raise ValueError(
                f"lower_bounds must have from 2 to {MOST_AEP_RISKS} entries, not {lower.size}"
            )
        total = cls.__new__(cls)
        total._configure(JointCdfModel(joint_cdf, lower), "aep", rtol, max_evaluations, 0, progress)
        return total

    @property
    def dim(self) -> int:
        """The number of risks."""
        return self._solver.model.dim

    def estimate(self, s: ArrayLike) -> Estimate:
        """Return the cdf and sf at `s`, with their error and how they were found.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> result = pwl.RiskSum([stats.norm()] * 2, pwl.copulas.Gaussian(0.5)).estimate(3**0.5)
        >>> result.method, bool(abs(result.cdf - stats.norm.cdf(1)) <= result.error)
        ('qmc', True)
        """
        points = checks.as_floats(s, "s")
        results = self._solver.estimates(points.ravel(), self.rtol)
        missed = [r.error / max(min(r.cdf, r.sf), 1e-300) for r in results if not r.converged]
        if missed:
            warn("a probability", max(missed), self.rtol)
        if points.ndim == 0:
            return results[0]
        return Estimate(*(np.reshape([r[k] for r in results], points.shape) for k in range(6)))

    def aep(
        self, s: ArrayLike, iterations: int, *, extrapolate: bool = True, alpha: float | None = None
    ) -> Any:
        """Return the paper's approximation to P(S <= s) after a fixed number of iterations.

        It has no error estimate, and with four or more risks can be far off in the tail.

        Parameters
        ----------
        s : array_like
            Thresholds.
        iterations : int
            The depth n. One whose cost passes `max_evaluations` is refused.
        extrapolate : bool
            Return P*_n (Equation 28), not P_n (Equation 11). With another `alpha` the last cubes
            are scaled by the same ratio of volumes.
        alpha : float, optional
            The cube's edge as a share of the simplex's, in [1/d, 1); by default 2 / (d + 1).

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([stats.lomax(0.9), stats.lomax(1.8)], pwl.copulas.Clayton(1.2))
        >>> round(total.aep(1, 10), 10)
        0.3158350414
        """
        model, budget = self._solver.model, self._solver.budget or fixed_depth.BUDGET
        self._require_aep(model)
        iterations = checks.as_count(iterations, "iterations", 1, 200)
        if alpha is not None and not 1 / self.dim <= checks.as_number(alpha, "alpha") < 1:
            raise ValueError(f"alpha must be at least 1/{self.dim} and below 1, not {alpha}")
        splitting = Splitting.of(self.dim, None if alpha is None else float(alpha))
        factor = splitting.volume_ratio if checks.as_flag(extrapolate, "extrapolate") else 1.0
        if (cost := fixed_depth.cost(splitting, iterations)) > budget:
            raise ValueError(
                f"{iterations} iterations in {self.dim} dimensions cost {Decimal(cost):.3g} "
                f"evaluations, over the budget of {budget:.3g}; use fewer, raise max_evaluations, "
                "or use cdf"
            )

        def one(span: float) -> float:
            if not 0 < span < math.inf:
                return model.bottom_atom() if span == 0 else float(np.heaviside(span, 0))
            meter = Meter(cost, self._solver.progress)
            earlier, last = fixed_depth.fixed_depth(model, span, splitting, iterations, meter)
            return earlier + factor * last

        return elementwise(_each(lambda v: one(v - model.ends[0])), checks.as_floats(s, "s"))

    def _cdf(self, x: Floats) -> Floats:
        return self.estimate(x).cdf

    def _sf(self, x: Floats) -> Floats:
        return self.estimate(x).sf

    def _quantile(self, tail: float, upper: bool) -> float:
        if not 0 < tail < 1:
            return self.support()[upper == (tail == 0)] if tail in (0, 1) else math.nan
        if tail > 0.5:
            tail, upper = 1 - tail, not upper
        return self._checked("a quantile's level", *quantile(self._solver, tail, upper, self.rtol))

    def _ppf(self, p: Floats) -> Floats:
        return _each(lambda level: self._quantile(level, False))(p)

    def _isf(self, q: Floats) -> Floats:
        return _each(lambda tail: self._quantile(tail, True))(q)

    def _checked(self, what: str, value: float, error: float) -> float:
        if not error <= self.rtol:
            warn(what, error, self.rtol)
        return value

    @cached_property
    def _measures(self) -> measures.Measures:
        return measures.Measures(self._solver, self.rtol)

    def _tail_mean(self, p: Floats, upper: bool) -> Floats:
        measure = self._measures.tail_mean
        return _each(lambda level: self._checked("TVaR", *measure(level, upper)))(p)

    def _stop_loss(self, d: Floats) -> Floats:
        measure = self._measures.stop_loss
        return _each(lambda value: self._checked("the stop loss", *measure(value)))(d)

    def mean(self) -> float:
        """Return the sum of the marginals' means; from a joint cdf, the integral of `sf`.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> pwl.RiskSum([stats.expon(), stats.lomax(2)], pwl.copulas.Gumbel(2)).mean()
        2.0
        """
        return self._checked("the mean", *self._measures.mean)

    def support(self) -> tuple[float, float]:
        """Return the sums of the marginals' bounds, which a singular copula may not reach.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> pwl.RiskSum([stats.expon(1), stats.expon(2)], pwl.copulas.Gumbel(2)).support()
        (3.0, inf)
        """
        return self._solver.model.ends

    def to_pwl(self, accuracy: float = 1e-3) -> PiecewiseLinear:
        """Tabulate the sum, after which every question is answered at once.

        Parameters
        ----------
        accuracy : float
            The relative error allowed in VaR and TVaR at levels from 0.001 to 0.9999. For values
            near zero it is relative to a small share of the interquartile range instead. If the
            mean is infinite, only VaR agrees.

        Returns
        -------
        PiecewiseLinear
            Without a certificate, since its error is estimated, not proven.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([stats.expon(), stats.expon()], pwl.copulas.Independence())
        >>> round(total.to_pwl().value_at_risk(0.99), 1)
        6.6
        """
        accuracy = checks.as_fraction(accuracy, "accuracy")
        dist, error = self._measures.tabulate(accuracy)
        if not error <= accuracy:
            warn("the table", error, accuracy)
        return dist

    def _integral(self, function: Integrand, low: float, high: float) -> tuple[float, float]:
        return self.to_pwl(self.rtol)._integral(function, low, high)

    def _draw(self, shape: tuple[int, ...], generator: np.random.Generator) -> Any:
        model = self._solver.model
        if not isinstance(model, CopulaModel):  # a joint cdf offers nothing to draw from
            return self.to_pwl(max(self.rtol, 1e-3)).rvs(shape, generator)
        total = np.zeros(math.prod(shape))
        for start in range(0, total.size, 1 << 16):
            part = total[start : start + (1 << 16)]
            tails = model.copula._random_tails(part.size, self.dim, generator, True)
            for marginal, q in zip(model.marginals, tails, strict=True):
                part += marginal.quantile(q, True)
        return total.reshape(shape) if shape else float(total[0])

    @cached_property
    def _sketch(self) -> PiecewiseLinear:
        return self._measures.tabulate(0.02)[0]

    def _outline(self) -> tuple[Floats, Floats]:
        return self._sketch.ppf(DRAWN_LEVELS), DRAWN_LEVELS

    def _html_outline(self) -> tuple[Floats, Floats]:
        """Sketch from a small simulation where possible, so that showing a sum is quick."""
        if not isinstance(self._solver.model, CopulaModel):
            return self._outline()
        return np.sort(self.rvs(4000, 0)), np.linspace(0, 1, 4000)

    def __repr__(self) -> str:
        model = self._solver.model
        joint = f"{model.copula!r:.80}" if isinstance(model, CopulaModel) else "a joint cdf"
        settings = f"method={self._solver.method!r}, rtol={self.rtol:g}"
        return f"RiskSum({self.dim} risks, {joint}, {settings})"


def _each(function: Callable[[float], float]) -> Callable[[Floats], Floats]:
    return lambda values: np.array([function(value) for value in values.tolist()], float)
