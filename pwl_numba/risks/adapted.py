"""Give any risk the interface of this package's distributions, and mix risks of any kinds."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core import checks
from pwl_numba.core.naming import public
from pwl_numba.distributions.base import Distribution, derived
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.piecewise import PiecewiseLinear, mixture_weights
from pwl_numba.distributions.transformed import Modelled
from pwl_numba.distributions.transforms.mixture import Mixture
from pwl_numba.distributions.transforms.splice import Splice
from pwl_numba.risks.discrete import LONGEST
from pwl_numba.risks.scipy_laws import described, restore_normals
from pwl_numba.risks.sources import as_marginal

MOST_RISKS = 1000
_MOST_STEPS = 1 << 22  # in the tables of all the discrete risks of one sum


@public()
class Adapted(Modelled):
    """A distribution of SciPy's, or a user's own, as `as_distribution` returns it.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> isinstance(pwl.as_distribution(stats.expon()), pwl.Adapted)
    True
    """

    _source: Any

    def __init__(self, source: Any, name: str = "source", longest: int = LONGEST) -> None:
        restore_normals(source)
        vars(self).update(_source=source, _model=as_marginal(source, name, longest))

    def __reduce__(self) -> Any:
        return Adapted, (self._source,)

    def _arguments(self) -> dict[str, Any]:
        return {"source": described(self._source)}

    def __repr__(self) -> str:
        return f"Adapted({self._title()})"

    def _title(self) -> str:
        return f"{described(self._source)!s:.100}"


def unwrapped(source: Any) -> Any:
    """Return what `as_distribution` was given."""
    return source._source if isinstance(source, Adapted) else source


def exact_form(dist: Distribution) -> Distribution:
    """Return the distribution that a table stands for, and any other as it is."""
    return getattr(dist, "_origin", None) or dist


def distribution_of(source: Any, name: str, longest: int = LONGEST) -> Distribution:
    """Do `as_distribution`; `name` is what errors call the source."""
    if isinstance(source, Distribution):
        return source
    if isinstance(source, numbers.Real):
        return PiecewiseLinear([checks.as_number(source, name)] * 2, [0, 1])
    return Adapted(source, name, longest)


def named_risks(marginals: Any) -> tuple[tuple[Any, ...], list[Any], bool]:
    """Return the risks' names and distributions, and whether the user gave the names."""
    named = isinstance(marginals, Mapping) or hasattr(marginals, "keys")
    if not isinstance(marginals, Iterable) or isinstance(marginals, str):
        raise TypeError(
            "marginals must be a list of distributions, or a mapping from names to them"
        )
    pairs = list(dict(marginals).items() if named else enumerate(marginals))
    if not 2 <= len(pairs) <= MOST_RISKS:
        raise ValueError(f"marginals must hold from 2 to {MOST_RISKS} risks, not {len(pairs)}")
    return tuple(name for name, _ in pairs), [source for _, source in pairs], named


def distributions_of(names: Sequence[Any], sources: Sequence[Any]) -> list[Distribution]:
    """Do `as_distribution` on the risks of a sum. One that is repeated is adapted once."""
    found: dict[int, Distribution] = {}
    longest = _MOST_STEPS // len(set(map(id, sources)))
    for name, source in zip(names, sources, strict=True):
        if id(source) not in found:
            found[id(source)] = distribution_of(source, f"marginals[{name!r}]", longest)
    return [found[id(source)] for source in sources]


def models_of(names: Sequence[Any], dists: Sequence[Distribution], fineness: Any) -> list[Marginal]:
    """Return the model of each distribution. One that is repeated has one model."""
    found: dict[int, Marginal] = {}
    for name, dist in zip(names, dists, strict=True):
        if id(dist) not in found:
            found[id(dist)] = dist._marginal(f"marginals[{name!r}]", fineness)
    return [found[id(dist)] for dist in dists]


def as_distribution(source: Any) -> Distribution:
    """Return any risk as a `Distribution`, with risk measures and exact transforms.

    Parameters
    ----------
    source : distribution or float
        Anything that can be a marginal of a `RiskSum`. A number is a certain loss.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> loss = 100 + 2 * pwl.as_distribution(stats.expon())
    >>> round(loss.tvar(0.99), 4), round(loss.given_above(110).mean(), 6)
    (111.2103, 112.0)
    """
    return distribution_of(source, "source")


def mixture(
    dists: Iterable[Any] | Mapping[Any, Any], weights: ArrayLike | None = None
) -> Distribution:
    """Return the distribution that is each of several with a probability. It is exact.

    Parameters
    ----------
    dists : sequence or mapping
        Anything that `as_distribution` takes. If all are counts, the mixture can be the frequency
        of a `Compound`.
    weights : array_like or mapping, optional
        Their weights, in any unit; equal by default. Labels are matched, if both have them.

    Returns
    -------
    Distribution
        A `PiecewiseLinear`, if all the parts are.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> loss = pwl.mixture([0, stats.expon(scale=100)], [0.9, 0.1])
    >>> loss.cdf(0), round(loss.mean(), 9)
    (0.9, 10.0)
    """
    if not isinstance(dists, Iterable) or isinstance(dists, str):
        raise TypeError("dists must be a list of distributions, or a mapping from names to them")
    if isinstance(weights, Mapping) or (isinstance(dists, Mapping) and hasattr(weights, "keys")):
        given: Any = weights
        if not hasattr(dists, "keys") or set(dists.keys()) != set(given.keys()):
            raise ValueError("dists and weights must have the same names")
        weights = [given[name] for name in dists.keys()]  # noqa: SIM118  (a series yields values)
    sources = dists.items() if isinstance(dists, Mapping) else enumerate(dists)
    parts = [distribution_of(source, f"dists[{name!r}]") for name, source in sources]
    shares = mixture_weights(dists, len(parts), weights)
    kept = tuple(part for part, share in zip(parts, shares, strict=True) if share > 0)
    shares = np.ldexp(shares[shares > 0], -math.frexp(shares.max())[1])
    if all(isinstance(part, PiecewiseLinear) for part in kept):
        return PiecewiseLinear.mixture(kept, shares)  # type: ignore[arg-type]
    kept = tuple(map(exact_form, kept))
    return derived(Mixture(tuple(shares.tolist())), kept)


def splice(body: Any, tail: Any, threshold: float, tail_probability: float) -> Distribution:
    """Return the distribution that follows `body` up to a threshold, and `tail` above it.

    It is exact. Each part keeps its shape on its own side, and is rescaled to its probability.

    Parameters
    ----------
    body, tail : distribution
        Anything that `as_distribution` takes. `tail` describes the loss itself, not its excess
        over the threshold. So give a generalised Pareto tail ``loc=threshold``.
    threshold : float
        An atom at this value belongs to the body.
    tail_probability : float
        The probability of a value above the threshold.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> claim = pwl.splice(stats.lognorm(1), stats.genpareto(0.5, loc=10, scale=7), 10, 0.05)
    >>> round(claim.sf(10), 9), round(claim.value_at_risk(0.99), 3)
    (0.05, 27.305)
    """
    parts = distribution_of(body, "body"), distribution_of(tail, "tail")
    step = Splice(
        checks.as_number(threshold, "threshold"),
        checks.as_number(tail_probability, "tail_probability"),
    )
    return derived(step, tuple(map(exact_form, parts)))
