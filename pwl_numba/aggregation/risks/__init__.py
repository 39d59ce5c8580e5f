"""One interface over the kinds of distribution that users bring as marginals."""

from collections.abc import Iterable
from typing import Any

from pwl_numba.aggregation.risks.base import Marginal
from pwl_numba.aggregation.risks.discrete import is_scipy_discrete, scipy_discrete
from pwl_numba.aggregation.risks.general import General
from pwl_numba.aggregation.risks.linear import Linear
from pwl_numba.distributions.piecewise import PiecewiseLinear

__all__ = ["Marginal", "as_marginal", "as_marginals"]


def as_marginal(source: Any, name: str) -> Marginal:
    """Wrap a user's distribution; `name` is what errors call it."""
    if isinstance(source, PiecewiseLinear):
        return Linear(source, name)
    return scipy_discrete(source, name) if is_scipy_discrete(source) else General(source, name)


def as_marginals(names: Iterable[Any], sources: Iterable[Any]) -> list[Marginal]:
    """Wrap several distributions; one that is repeated is wrapped once."""
    found: dict[int, Marginal] = {}
    for name, source in zip(names, sources := list(sources), strict=True):
        if id(source) not in found:
            found[id(source)] = as_marginal(source, f"marginals[{name!r}]")
    return [found[id(source)] for source in sources]
