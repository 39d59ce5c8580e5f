"""Share a sum's TVaR among its risks."""

import math
from collections.abc import Callable

import numpy as np

from pwl_numba.aggregation.methods.base import Method, TailMoments
from pwl_numba.aggregation.methods.sampled.sampler import tvar_spectrum
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.aggregation.sharing.split import Split, allowed_error, balanced, reach_of, settled
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.risk import Risk
from pwl_numba.distributions.spectral import Blend


def _tail_shares(found: TailMoments, tail: float, var: float) -> Floats:
    """Include just enough of the mass between the thresholds to give the tail its probability.

    An atom at VaR is thus shared pro rata.
    """
    (more, less), (inner, outer) = found
    if more - less > 1e-13 * tail:
        return (outer + (tail - less) / (more - less) * (inner - outer)) / tail
    return outer * (1 + (tail - less) * var / (outer.sum() or math.inf)) / tail


def share_tvar(book: Book, method: Method, p: float, risk: Risk, rtol: float) -> Split:
    """Return the shares, given the sum's VaR and TVaR at a level below 1."""
    var, tail = risk.value_at_risk, 1 - p

    def shares_at(effort: int) -> list[Floats] | None:
        # With no atom between them, one set of samples does for both thresholds.
        reach = 0.0 if method.samples and not book.has_atoms else reach_of(book, risk)
        found = method.tail_moments(var + np.array([-reach, reach]), effort)
        return None if found is None else [_tail_shares(each, tail, var) for each in found]

    def alone(marginal: Marginal) -> float:
        return marginal.tail_mean(p, True)

    if p:
        shares, errors = settled(shares_at, allowed_error(book, risk.tvar, rtol) / 2)
    else:
        shares, errors = np.array([each.mean for each in book.risks]), np.zeros(book.dim)
    split = Split(risk.tvar, shares, errors, alone, tail, tvar_spectrum(tail))
    return balanced(book, split, risk.tvar_error)


def share_blend(blend: Blend, share: Callable[[float], Split]) -> Split:
    """Return the shares of a blend of TVaRs, which are the same blend of their shares."""
    used = blend.weights > 0
    weights, parts = blend.weights[used], list(map(share, blend.levels[used].tolist()))
    total, shares, errors = (
        np.average([getattr(part, name) for part in parts], axis=0, weights=weights)
        for name in ("total", "shares", "errors")
    )

    def alone(marginal: Marginal) -> float:
        return float(np.average([part.alone(marginal) for part in parts], weights=weights))

    tail = min(part.tail for part in parts)
    return Split(float(total), shares, errors, alone, tail, lambda q: blend._weight(q, True))
