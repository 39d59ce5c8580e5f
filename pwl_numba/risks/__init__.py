"""One interface over the kinds of distribution that users bring as marginals."""

from collections.abc import Iterable, Mapping
from typing import Any

from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.risks.base import Marginal
from pwl_numba.risks.discrete import is_scipy_discrete, scipy_discrete
from pwl_numba.risks.general import General
from pwl_numba.risks.linear import Linear
from pwl_numba.risks.nested import nested

__all__ = ["Marginal", "as_marginal", "as_marginals", "named_risks"]
MOST_RISKS = 1000


def as_marginal(source: Any, name: str, rtol: float = 1e-4) -> Marginal:
    """Wrap a user's distribution for a total with a tolerance; `name` is what errors call it."""
    if hasattr(source, "_fine_table"):
        return nested(source, name, rtol)
    if isinstance(source, PiecewiseLinear):
        return Linear(source, name)
    return scipy_discrete(source, name) if is_scipy_discrete(source) else General(source, name)


def as_marginals(names: Iterable[Any], sources: Iterable[Any], rtol: float) -> list[Marginal]:
    """Wrap several distributions; one that is repeated is wrapped once."""
    found: dict[int, Marginal] = {}
    for name, source in zip(names, sources := list(sources), strict=True):
        if id(source) not in found:
            found[id(source)] = as_marginal(source, f"marginals[{name!r}]", rtol)
    return [found[id(source)] for source in sources]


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
