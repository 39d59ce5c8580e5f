"""The exact range of VaR for a few discrete risks, by linear programming.

The rearrangement algorithm can stop short on such risks, since no swap within one column helps.
"""

import math

import numpy as np
from scipy import optimize, sparse

from pwl_numba.aggregation.portfolios.book import Book

_MOST_OUTCOMES = 20_000
_SLACK = 1e-6  # relative; the solver's own tolerance is a tenth of this


def listed_extreme(book: Book, p: float, worst: bool) -> tuple[float, int] | None:
    """Return the worst or the best VaR and the number of outcomes, if those are few enough.

    VaR is at least s if some copula gives the sums from s on a probability above 1 - p. It is at
    most s if one gives those up to s a probability of p.
    """
    if not all(risk.is_discrete for risk in book.copies):
        return None
    needed, sign = ((1 - p) * (1 + _SLACK), 1) if worst else (p * (1 - _SLACK), -1)
    own = [risk.atoms if worst else risk.atoms.negated() for risk in book.risks]
    own = [atoms.take(atoms.above < needed * (1 + _SLACK)) for atoms in own]
    if (count := math.prod(atoms.values.size for atoms in own)) > _MOST_OUTCOMES or book.dim > 30:
        return None
    outcomes = np.indices([atoms.values.size for atoms in own]).reshape(book.dim, -1)
    sums = sum(atoms.values[k] for atoms, k in zip(own, outcomes, strict=True))
    rows = outcomes + np.cumsum([0] + [atoms.values.size for atoms in own[:-1]])[:, None]
    uses = sparse.csc_array(
        (np.ones(rows.size), (rows.ravel(), np.tile(np.arange(count), book.dim)))
    )
    limits, levels = np.concatenate([atoms.mass for atoms in own]) / needed, np.unique(sums)
    low, high = 0, levels.size - 1
    while low < high:
        chosen = np.flatnonzero(sums >= levels[middle := (low + high + 1) // 2])
        most = -optimize.linprog(-np.ones(chosen.size), uses[:, chosen], limits).fun
        low, high = (middle, high) if most >= 1 else (low, middle - 1)
    return sign * float(levels[low]) + 0.0, count
