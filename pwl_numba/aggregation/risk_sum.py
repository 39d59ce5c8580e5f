"""The distribution of a sum of dependent risks."""

import math
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.aggregation import covariance
from pwl_numba.aggregation.allocation import Allocation, allocate
from pwl_numba.aggregation.book import Book, Grid
from pwl_numba.aggregation.estimate import Meter, Progress
from pwl_numba.aggregation.estimated import Estimated
from pwl_numba.aggregation.methods import table as choice
from pwl_numba.aggregation.methods.aep import fixed_depth
from pwl_numba.aggregation.methods.aep.joint import CopulaModel, JointCdfModel, Model
from pwl_numba.aggregation.methods.aep.simplexes import Splitting
from pwl_numba.aggregation.methods.base import Settings
from pwl_numba.aggregation.methods.pointwise.method import Pointwise
from pwl_numba.aggregation.methods.pointwise.solver import MOST_AEP_RISKS, Solver, require_aep
from pwl_numba.aggregation.old_pickles import upgraded
from pwl_numba.aggregation.sum_bounds import Slack, slack_of
from pwl_numba.aggregation.tabulation import TAILS, Table, plain_table
from pwl_numba.copulas import Copula
from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.distributions.base import elementwise
from pwl_numba.risks import as_marginals, named_risks


@public()
class RiskSum(Estimated):
    """The distribution of a sum of risks with given marginals and copula.

    Every value is an estimate, and one that misses `rtol` comes with an `AccuracyWarning`. Work is
    kept, so later questions cost little, and no answer depends on what was asked before.

    Parameters
    ----------
    marginals : sequence or mapping
        From 2 to 1,000 distributions: frozen `scipy.stats` ones, SciPy's newer objects, this
        package's, or anything with a vectorised ``cdf`` and ``ppf``. Another sum or a
        `Compound` will do too. A mapping names them, and a
        labelled correlation matrix is then matched by name. They may be called from several threads
        unless ``NUMBA_NUM_THREADS`` is 1.
    copula : Copula
        One of `pwl_numba.copulas`.
    method : {"auto", "convolution", "lines", "aep", "qmc"}
        "convolution" is for risks that are independent given one factor, and "lines" for Gaussian
        and t copulas. "aep" is the adaptive AEP algorithm, for up to 8 risks bounded below. "qmc"
        is randomised quasi-Monte Carlo, for any. "auto" takes the fastest that applies, and tries
        another if that misses.
    rtol : float
        The error allowed in the number asked for. For VaR and TVaR it is relative to their size, or
        to the risks' spread if that is larger. For a probability it is relative to the smaller of
        cdf and sf.
    max_evaluations : int, optional
        The budget of one method for one step of its work, in values of marginals or, for AEP, of
        the joint cdf. Each method's default stands for a few seconds.
    random_state : int, Generator or RandomState
        Seeds "lines" and "qmc", once: a sum always gives the same answer to the same question.
    progress : callable, optional
        Called as ``progress(evaluations, budget)`` while the work goes on.

    References
    ----------
    Arbenz, Embrechts and Puccetti (2011), The AEP algorithm for the fast computation of the
    distribution of the sum of dependent random variables, Bernoulli 17(2).

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> risks = {"fire": stats.lomax(0.9), "motor": stats.lomax(1.8)}
    >>> total = pwl.RiskSum(risks, pwl.copulas.Clayton(1.2))
    >>> round(total.sf(100), 5), round(total.value_at_risk(0.99))
    (0.01631, 170)
    """

    #: The risks' names; their positions if they were given none.
    names: tuple[Any, ...]
    _state: dict[str, Any]
    _model: Model
    _book: Book | None  #: None for a joint cdf
    _settings: Settings

    def __init__(
        self,
        marginals: Iterable[Any] | Mapping[Any, Any],
        copula: Copula,
        *,
        method: str = "auto",
        rtol: float = 1e-4,
        max_evaluations: int | None = None,
        random_state: Any = 0,
        progress: Progress | None = None,
    ) -> None:
        names, sources, named = named_risks(marginals)
        if not isinstance(copula, Copula):
            raise TypeError(
                f"copula must be one of pwl_numba.copulas, such as Clayton(1.2), not {copula!r:.60}"
            )
        copula._check_dim(len(sources))
        self.__setstate__(
            {
                "marginals": sources,
                "names": names,
                "copula": copula._in_order(names) if named else copula,
                "method": checks.as_choice(method, "method", choice.METHODS),
                "rtol": rtol,
                "budget": max_evaluations,
                "seed": int(checks.as_generator(random_state).integers(2**63)),
                "progress": progress,
            }
        )

    def __getstate__(self) -> dict[str, Any]:
        return self._state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded(state)
        rtol = checks.as_fraction(state["rtol"], "rtol")
        settings = Settings.checked(state["budget"], state["seed"], state["progress"])
        if "copula" in state:
            names = state.get("names") or tuple(range(len(state["marginals"])))
            book = Book(as_marginals(names, state["marginals"], rtol), state["copula"])
            model: Model = CopulaModel(book.risks, book.copula)
            methods = choice.choose(book, state["method"], rtol, settings)
        else:
            book, model = None, JointCdfModel(state["joint_cdf"], state["lower_bounds"])
            names, methods = (
                tuple(range(model.dim)),
                [Pointwise(Solver(model, "aep", *settings), rtol, None)],
            )
        vars(self).update(
            names=names,
            rtol=rtol,
            _state=state,
            _model=model,
            _book=book,
            _settings=settings,
            _methods=methods,
        )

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
        settings = {"rtol": rtol, "budget": max_evaluations, "seed": 0, "progress": progress}
        total.__setstate__(
            {"joint_cdf": joint_cdf, "lower_bounds": lower, "method": "aep"} | settings
        )
        return total

    @property
    def dim(self) -> int:
        """The number of risks."""
        return self._model.dim

    @property
    def _pointwise(self) -> Pointwise:
        last = self._methods[-1]
        assert isinstance(last, Pointwise)
        return last

    @property
    def _spread(self) -> float:
        return self._book.spread if self._book else self._pointwise.measures.body[1]

    @property
    def _grid(self) -> Grid | None:
        return self._book.grid if self._book else None

    @property
    def _noise(self) -> Any:
        return (
            np.sum([risk.noise for risk in self._book.risks], axis=0).tolist()
            if self._book
            else (0, 0)
        )

    @property
    def _least_atom(self) -> float:
        risks = self._book.risks if self._book else []
        return math.nan if all(risk.lower in risk.atoms.values for risk in risks) else 0.0

    @property
    def _is_nested(self) -> bool:
        return any(isinstance(each, Estimated) for each in self._state.get("marginals", ()))

    def _shift(self, q: Floats, upper: bool) -> Floats:
        risks = self._book.risks if self._book and self._is_nested else []
        return sum((risk.shift(q, upper) for risk in risks), np.zeros(q.shape))

    def _is_infinite(self, upper: bool) -> bool:
        return bool(self._book and any(risk.infinite_tail(upper) for risk in self._book.risks))

    def _slack(self, keeps_order: bool) -> Slack:
        if (book := self._book) is None:
            return Slack()
        keeps_order &= book.copula._is_increasing(self.dim)
        parts = [slack_of(risk.source, risk.name, keeps_order) for risk in book.risks]
        return Slack(max(p.relative for p in parts), math.fsum(p.distance for p in parts))

    def _variance(self) -> tuple[float, float]:
        if self._book:
            return covariance.variance(self._book)
        if (mean := self.mean()) == math.inf:
            return mean, 0.0
        return self.expect(lambda x: (x - mean) ** 2), 0.0

    def _tabulate(self, accuracy: float, tails: tuple[float, float], fine: bool = False) -> Table:
        if not isinstance(self._main, Pointwise):
            return super()._tabulate(accuracy, tails, fine)
        tails = (TAILS[0] / 100, TAILS[1] / 100) if fine else tails
        dist, error = self._main.measures.tabulate(accuracy, tails)
        return plain_table(dist, max(error, accuracy), tails)

    def allocate(self, p: float) -> Allocation:
        """Share TVaR at level `p` among the risks, by Euler's rule.

        A risk's share is its mean over the sum's tail. An atom at VaR is shared pro rata, so the
        shares always add up to the total. In a tree, the shares are those of the top node's risks.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> first = pwl.PiecewiseLinear.from_sample([0, 0, 9, 10])
        >>> second = pwl.PiecewiseLinear.from_sample([0, 0, 1, 90])
        >>> total = pwl.RiskSum([first, second], pwl.copulas.Independence())
        >>> (9 * total.allocate(5 / 8).shares).round(6)
        array([ 58., 542.])
        """
        p = float(checks.as_levels(checks.as_number(p, "p")))
        if self._book is None:
            raise ValueError("a sum made from a joint cdf has no marginals to allocate to")
        if p == 1:
            raise ValueError("p must be below 1, so that there is a tail to share")
        if heavy := [risk.name for risk in self._book.risks if not math.isfinite(risk.mean)]:
            raise ValueError(f"{heavy[0]} has no finite mean, so there is no TVaR to share; cap it")
        return allocate(self._book, self._main, self.names, p, self.risk(p), self.rtol)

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
        model, budget = self._model, self._settings.budget or fixed_depth.BUDGET
        require_aep(model)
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
            meter = Meter(cost, self._settings.progress)
            earlier, last = fixed_depth.fixed_depth(model, span, splitting, iterations, meter)
            return earlier + factor * last

        return elementwise(_each(lambda v: one(v - model.ends[0])), checks.as_floats(s, "s"))

    def mean(self) -> float:
        """Return the sum of the marginals' means; from a joint cdf, the integral of `sf`.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> pwl.RiskSum([stats.expon(), stats.lomax(2)], pwl.copulas.Gumbel(2)).mean()
        2.0
        """
        if self._book:
            return sum(risk.mean for risk in self._book.risks)
        value, error = np.array(self._pointwise.measures.mean)
        return float(self._checked("the mean", value, error, value - self.support()[0]))

    def support(self) -> tuple[float, float]:
        """Return the sums of the marginals' bounds, which a singular copula may not reach.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> pwl.RiskSum([stats.expon(1), stats.expon(2)], pwl.copulas.Gumbel(2)).support()
        (3.0, inf)
        """
        return self._model.ends

    def _draw(self, shape: tuple[int, ...], generator: np.random.Generator) -> Any:
        if (book := self._book) is None:  # a joint cdf offers nothing to draw from
            return self.to_pwl(max(self.rtol, 1e-3)).rvs(shape, generator)
        total, block = np.zeros(math.prod(shape)), 1 << (16 if self.dim <= 50 else 12)
        for start in range(0, total.size, block):
            part = total[start : start + block]
            tails = book.copula._random_tails(part.size, self.dim, generator, True)
            for risk, q in zip(book.risks, tails, strict=True):
                part += risk.quantile(q, True)
        return total.reshape(shape) if shape else float(total[0])

    def _html_outline(self) -> tuple[Floats, Floats]:
        """Sketch from a small simulation where possible, so that showing a sum is quick."""
        if self._book is None:
            return self._outline()
        return np.sort(self.rvs(4000, 0)), np.linspace(0, 1, 4000)

    def __repr__(self) -> str:
        joint = f"{self._book.copula!r:.80}" if self._book else "a joint cdf"
        settings = f"method={self._state['method']!r}, rtol={self.rtol:g}"
        return f"RiskSum({self.dim} risks, {joint}, {settings})"


def _each(function: Callable[[float], float]) -> Callable[[Floats], Floats]:
    return lambda values: np.array([function(value) for value in values.tolist()], float)
