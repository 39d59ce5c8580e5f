"""The distribution of a sum of dependent risks."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.aggregation.methods import table
from pwl_numba.aggregation.methods.aep import fixed_depth
from pwl_numba.aggregation.methods.aep.joint import (
    MOST_AEP_RISKS,
    JointCdfModel,
    model_of,
    require_aep,
)
from pwl_numba.aggregation.methods.aep.simplexes import Splitting
from pwl_numba.aggregation.methods.base import Settings
from pwl_numba.aggregation.methods.pointwise.method import JointCdf
from pwl_numba.aggregation.models import capital, mixed
from pwl_numba.aggregation.models.compound import pooled
from pwl_numba.aggregation.models.fineness import Fineness
from pwl_numba.aggregation.models.sampled_sum import BookOfSampled, SampledSum, suits_sampling
from pwl_numba.aggregation.models.sources import UNLIMITED, Effort, source_of
from pwl_numba.aggregation.models.total import Total
from pwl_numba.aggregation.old_pickles import upgraded
from pwl_numba.aggregation.portfolios.alternatives import Alternatives
from pwl_numba.aggregation.portfolios.base import Portfolio
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.aggregation.sharing.sensitivity import Sensitivity
from pwl_numba.copulas import Copula, Independence
from pwl_numba.copulas.base import as_copula
from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.core.progress import Meter, Progress
from pwl_numba.distributions.allocation import Allocation
from pwl_numba.distributions.base import Distribution, elementwise
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.transforms.line import Line
from pwl_numba.risks.adapted import (
    MOST_RISKS,
    distributions_of,
    exact_form,
    models_of,
    named_risks,
    unwrapped,
)
from pwl_numba.risks.scenarios import scenario_loss
from pwl_numba.risks.scipy_laws import described
from pwl_numba.simulation.checking import Node
from pwl_numba.simulation.simulators import Joint, Simulator, Source, TransformedYears


class _Seed(int):
    """A seed that a sum has already drawn from its `random_state`."""


def _seed_of(random_state: Any) -> int:
    if isinstance(random_state, _Seed):
        return int(random_state)
    return int(checks.as_generator(random_state).integers(2**63))


@public()
class RiskSum(Total):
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
    progress : bool or callable, optional
        True shows a progress bar, which needs the ``progress`` extra. A function is called as
        ``progress(evaluations, budget)`` while the work goes on.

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
    _risks: list[Distribution]  #: none for a joint cdf

    def __init__(
        self,
        marginals: Iterable[Any] | Mapping[Any, Any],
        copula: Copula,
        *,
        method: str = "auto",
        rtol: float = 1e-4,
        max_evaluations: int | None = None,
        random_state: Any = 0,
        progress: Progress | bool | None = None,
    ) -> None:
        names, sources, named = named_risks(marginals)
        self.__setstate__(
            {
                "marginals": sources,
                "names": names,
                "is_named": named,
                "copula": as_copula(copula, names, named),
                "method": checks.as_choice(method, "method", table.NAMES),
                "rtol": rtol,
                "budget": max_evaluations,
                "seed": _seed_of(random_state),
                "progress": progress,
            }
        )

    def __getstate__(self) -> dict[str, Any]:
        return self._state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded(state)
        settings, risks = Settings.checked(state), []
        names = state.get("names") or tuple(
            range(len(state.get("marginals") or state["lower_bounds"]))
        )
        if "copula" in state:
            risks = distributions_of(names, state["marginals"])
        vars(self).update(
            names=names, rtol=settings.rtol, _state=state, _settings=settings, _risks=risks
        )
        self._calculation()  # so that a method that does not apply is refused at once

    def _book(self, fineness: Fineness) -> Book:
        """Return the risks as the user gave them."""
        if not any(exact_form(risk)._is_estimate for risk in self._risks):
            fineness = Fineness(self.rtol)

        def make() -> Book:
            risks, copula = models_of(self.names, self._risks, fineness), self._state["copula"]
            if any(isinstance(risk, SampledSum) for risk in risks):
                return BookOfSampled(risks, copula, self._settings.seed)
            return Book(risks, copula)

        return self._memo(("book", fineness), make)

    @property
    def _independent_risks(self) -> list[Distribution] | None:
        """The risks with their own independent parts opened up, if they are independent."""
        if not (self._risks and self._state["copula"]._is_independent(self.dim)):
            return None
        risks = []
        for risk in self._risks:
            risks += (isinstance(risk, RiskSum) and risk._independent_risks) or [risk]
        return risks if len(risks) <= MOST_RISKS else self._risks

    def _inputs(self, fineness: Fineness) -> Portfolio:
        if not self._risks:
            model = JointCdfModel(self._state["joint_cdf"], self._state["lower_bounds"])
            return JointCdf(model, self._settings)
        nested = self._settings.method in ("auto", "convolution") and any(
            r._is_estimate for r in self._risks
        )
        parts = self._memo("parts", lambda: pooled(self._independent_risks or [])) if nested else []
        may_mix = len(parts) > 1 and self._settings.method == "auto"
        if may_mix and (moved := mixed.of_independent_sum(parts, fineness)):
            return Alternatives([moved], lambda: self._book(fineness).bound)
        if list(map(id, parts)) in ([], list(map(id, self._risks))):
            return self._book(fineness)
        if len(parts) == 1:
            return parts[0]._inputs(fineness)  # type: ignore[attr-defined]
        return Book(models_of(range(len(parts)), parts, fineness), Independence())

    def _marginal(self, name: str, fineness: Any = None) -> Marginal:
        def make() -> Marginal:
            if fineness is None or not suits_sampling(self, fineness):
                return Total._marginal(self, name, fineness)
            return SampledSum(self, name, fineness, self._book(fineness.inside_sampled()))

        return self._memo(("marginal", name, fineness), make)

    def _with_bounding_inputs(self, upper: bool) -> Distribution:
        distinct = {id(risk): risk for risk in self._risks}  # a repeated risk stays one risk
        bounds = {key: risk._bounding(upper) for key, risk in distinct.items()}
        if all(bounds[key] is risk for key, risk in distinct.items()):
            return self
        return self._with_risks([bounds[id(risk)] for risk in self._risks])

    def _with_risks(self, sources: list[Any]) -> "RiskSum":
        """Return the sum of other risks, with the same names, copula, settings and seed."""
        made = RiskSum.__new__(RiskSum)
        made.__setstate__(self._state | {"marginals": sources})
        return made

    @classmethod
    def from_joint_cdf(
        cls,
        joint_cdf: Callable[[Floats], ArrayLike],
        lower_bounds: ArrayLike,
        *,
        rtol: float = 1e-4,
        max_evaluations: int | None = None,
        progress: Progress | bool | None = None,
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
        return len(self.names)

    def _by_name(self, risks: Iterable[Any]) -> Any:
        is_named = self._state.get("is_named", self.names != tuple(range(self.dim)))
        return dict(zip(self.names, risks, strict=True)) if is_named else tuple(risks)

    @property
    def marginals(self) -> Any:
        """The risks, in a dict if they are named and else in a tuple. None for a joint cdf."""
        return self._by_name(self._risks) if self._risks else None

    @property
    def copula(self) -> Copula | None:
        """The copula, with a labelled matrix in the order of the risks. None for a joint cdf."""
        return self._state.get("copula")

    def _nodes(self) -> Iterator[tuple[str, Distribution]]:
        """Yield every risk in the tree, inner sums included, with its path."""
        for name, risk in self._branches().items():
            yield str(name), risk
            if isinstance(risk, RiskSum):
                yield from ((f"{name}/{path}", part) for path, part in risk._nodes())

    def _paths(self) -> dict[str, Distribution]:
        found: dict[str, Distribution] = {}
        for path, risk in self._nodes():
            if path in found:
                raise ValueError(f"two risks have the path {path!r}; rename one")
            found[path] = risk
        return found

    @property
    def leaves(self) -> dict[str, Distribution]:
        """Each risk in the tree that is not itself a sum of risks, by its path.

        A path joins names with "/". A risk without a name takes its position.
        """
        paths = self._paths().items()
        return {p: risk for p, risk in paths if not (isinstance(risk, RiskSum) and risk._risks)}

    def replace(self, risks: Mapping[Any, Any]) -> "RiskSum":
        """Return a new model with some risks replaced. The other branches keep their work.

        Parameters
        ----------
        risks : mapping
            From the path of a leaf or of an inner sum, as in `leaves`, to the new risk.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> free = pwl.copulas.Independence()
        >>> nonlife = pwl.RiskSum({"fire": stats.gamma(2), "storm": stats.gamma(3)}, free)
        >>> group = pwl.RiskSum({"nonlife": nonlife, "market": stats.norm()}, free)
        >>> round(group.replace({"nonlife/storm": stats.gamma(5)}).mean(), 9)
        7.0
        """
        if not isinstance(risks, Mapping):
            raise TypeError("risks must map paths, such as 'nonlife/storm', to distributions")
        changes, paths = {str(path): risk for path, risk in risks.items()}, self._paths()
        for path in changes:
            if path not in paths:
                raise ValueError(
                    f"no risk has the path {path!r}; the paths are {list(paths)!r:.300}"
                )
            sums = [other for other in changes if isinstance(paths.get(other), RiskSum)]
            if outer := [other for other in sums if path.startswith(f"{other}/")]:
                raise ValueError(f"{path!r} lies inside {outer[0]!r}; replace only one of them")
        return self._replaced(changes, "")

    def with_scenarios(self, scenarios: Mapping[Any, tuple[float, Any]]) -> "RiskSum":
        """Return the model plus stress scenarios, of which at most one happens in a year.

        The result is the independent sum ``{"model": self, "scenarios": ...}``.

        Parameters
        ----------
        scenarios : mapping
            From a name to a probability and a loss. The loss is a number or a distribution.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> total = pwl.RiskSum([stats.gamma(2), stats.gamma(3)], pwl.copulas.Gumbel(2))
        >>> stressed = total.with_scenarios({"pandemic": (0.005, 40), "outage": (0.01, 10)})
        >>> round(stressed.mean(), 9), list(stressed.marginals)
        (5.3, ['model', 'scenarios'])
        """
        return RiskSum(
            {"model": self, "scenarios": scenario_loss(scenarios)},
            Independence(),
            rtol=self.rtol,
            max_evaluations=self._settings.budget,
            random_state=_Seed(self._settings.seed),
            progress=self._state["progress"],
        )

    def _replaced(self, changes: dict[str, Any], prefix: str) -> "RiskSum":
        if not any(path.startswith(prefix) for path in changes):
            return self
        sources = list(self._state.get("marginals", ()))
        for k, (name, risk) in enumerate(self._branches().items()):
            if (path := f"{prefix}{name}") in changes:
                sources[k] = changes[path]
            elif isinstance(risk, RiskSum):
                sources[k] = risk._replaced(changes, f"{path}/")
        return self._with_risks(sources) if sources else self

    def _arguments(self) -> dict[str, Any]:
        settings = {"rtol": self.rtol, "max_evaluations": self._settings.budget}
        if not self._risks:
            return {name: self._state[name] for name in ("joint_cdf", "lower_bounds")} | settings
        marginals = self._by_name(described(unwrapped(risk)) for risk in self._state["marginals"])
        # Text, as many readers of JSON would round so large a number.
        how = {"method": self._settings.method, "seed": str(self._settings.seed)}
        return {"marginals": marginals, "copula": self.copula} | how | settings

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> "RiskSum":
        seed = _Seed(arguments.pop("seed"))
        if not 0 <= seed < 2**63:
            raise ValueError("seed must be a whole number from 0 to below 2**63")
        return cls(**arguments, random_state=seed)

    def _branches(self) -> dict[Any, Distribution]:
        return dict(zip(self.names, self._risks, strict=False))

    def _inner_sums(self) -> dict[int, "RiskSum"]:
        """Return the risks that have leaves of their own, by position."""
        return {k: r for k, r in enumerate(self._risks) if isinstance(r, RiskSum) and r._risks}

    def allocate(
        self, p: Any, *, measure: str = "tvar", less_mean: bool = False, leaves: bool = False
    ) -> Allocation:
        """Share capital among the risks by Euler's rule. The shares add up to the total.

        Parameters
        ----------
        p : float, or what `spectral` takes
            The level, or a distortion whose price is shared.
        measure : {"tvar", "var"}
            A share of TVaR is the risk's mean over the sum's tail; an atom at VaR counts pro rata.
            A share of VaR is the risk's mean over the years whose total is VaR.
        less_mean : bool
            Take its own mean off each figure, which leaves the capital for unexpected losses.
        leaves : bool
            Share among the `leaves` of the whole tree, and not only the top node's risks.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> first = pwl.PiecewiseLinear.from_sample([0, 0, 9, 10])
        >>> second = pwl.PiecewiseLinear.from_sample([0, 0, 1, 90])
        >>> total = pwl.RiskSum([first, second], pwl.copulas.Independence())
        >>> (9 * total.allocate(5 / 8).shares).round(6)
        array([ 58., 542.])
        >>> total.allocate(5 / 8, measure="var").shares.round(3)
        array([9.667, 0.333])
        """
        return capital.allocate(self, p, measure, less_mean, leaves)

    def correlation_sensitivity(self, p: float) -> Sensitivity:
        """Return the derivative of TVaR at level `p` by each correlation of the top node.

        The copula must be Gaussian or t, with at most 200 risks and a matrix that is not singular.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> risks = {"fire": stats.norm(0, 30), "motor": stats.norm(0, 40)}
        >>> found = pwl.RiskSum(risks, pwl.copulas.Gaussian(0)).correlation_sensitivity(0.99)
        >>> found.names, round(found.values[0, 1] / 2) * 2
        (('fire', 'motor'), 64)
        """
        return capital.correlation_sensitivity(self, p)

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
        source = self._book(Fineness(self.rtol)) if self._risks else self._portfolio
        model = self._memo("model", lambda: model_of(source))
        budget = self._settings.budget or fixed_depth.BUDGET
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

    def _simulator(self, effort: Effort) -> Simulator | None:
        """Return the simulator that has a row for each leaf."""
        if self.copula is None:
            if effort == UNLIMITED:
                raise ValueError("a sum made from a joint cdf has no inputs to check it from")
            return None
        effort = effort.under(self.copula, self.dim)
        sources = {id(risk): risk for risk in self._risks}  # a repeated risk has one table
        ready = {key: _as_part(risk, effort) for key, risk in sources.items()}
        return Joint(self.copula, [ready[id(risk)] for risk in self._risks])

    def _source(self, effort: Effort) -> Source:
        """Draw its leaves, whatever the cost."""
        return self._kept_simulator(effort) or super()._source(effort)

    def _columns(self) -> list[str]:
        return list(self.leaves) or super()._columns()

    def _checked_nodes(self) -> list[Node]:
        paths, leaves, row = self._paths(), self.leaves, 0
        nodes = [Node("/" if "total" in paths else "total", self, slice(None))]
        for path, risk in paths.items():
            width = 1 if path in leaves else len(risk.leaves)  # type: ignore[attr-defined]
            nodes.append(Node(path, exact_form(risk), slice(row, row + width)))
            if path in leaves:
                row += 1
        return nodes

    def _html_outline(self) -> tuple[Floats, Floats]:
        """Sketch from a small simulation where possible, so that showing a sum is quick."""
        if not self._risks:
            return self._outline()
        return np.sort(self.rvs(4000, 0)), np.linspace(0, 1, 4000)

    def _title(self) -> str:
        joint = f"{self.copula!r:.80}" if self._risks else "a joint cdf"
        settings = f"method={self._state['method']!r}, rtol={self.rtol:g}"
        return f"RiskSum({self.dim} risks, {joint}, {settings})"


def _each(function: Callable[[float], float]) -> Callable[[Floats], Floats]:
    return lambda values: np.array([function(value) for value in values.tolist()], float)


def _as_part(risk: Distribution, effort: Effort) -> Source:
    """Return a risk ready to be drawn. Only a `RiskSum` itself shows its leaves."""
    source = source_of(risk, effort)
    must_collapse = (
        isinstance(source, Simulator) and source.width > 1 and not isinstance(risk, RiskSum)
    )
    return TransformedYears(Line(0.0, 1.0), [source]) if must_collapse else source
