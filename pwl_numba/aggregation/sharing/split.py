"""What every way of sharing a measure has in common."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pwl_numba.aggregation.methods.sampled.sampler import Spectrum
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.risk import Risk

#: A share may be off by this many times `rtol` of the total. It has no second-order cancellation,
#: as TVaR has, so the same digits would cost a hundred times the work.
LOOSER = 10


class Split(NamedTuple):
    """A measure of a sum, shared among the sum's own risks."""

    total: float
    shares: Floats
    errors: Floats
    alone: Callable[[Marginal], float]  #: gives the same measure of one risk
    tail: float  #: about the probability of the years that it rests on
    spectrum: Spectrum
    #: For VaR, the interval of the total over which it averages, and whether that holds one atom.
    window: Floats | None = None
    is_atom: bool = False


def allowed_error(book: Book, total: float, rtol: float) -> float:
    """Return the tolerance of a share."""
    return LOOSER * rtol * max(abs(total), book.spread)


def reach_of(book: Book, risk: Risk) -> float:
    """Return how far on each side of VaR two thresholds must lie to enclose an atom there."""
    size = max(abs(risk.value_at_risk), book.spread)
    return 2 * risk.value_at_risk_error + (book.grid.unit / 2 if book.grid else 1e-9 * size)


def heaviest_atoms(risk: Marginal, count: int) -> Floats:
    """Return the values of the atoms that matter most. One in a tail needs less probability."""
    atoms = risk.atoms
    tails = np.minimum(atoms.above, atoms.below) + atoms.mass + 1e-9
    return atoms.values[np.argsort(-atoms.mass / np.sqrt(tails))[:count]]


def settled(
    shares_at: Callable[[int], list[Floats] | None], allowed: float
) -> tuple[Floats, Floats]:
    """Raise the effort until the replicates agree; return the shares and their errors."""
    for effort in itertools.count():
        if (found := shares_at(effort)) is None:
            break
        shares, *others = found
        errors = np.sqrt(np.square(np.subtract(others or [shares], shares)).mean(axis=0))
        if errors.max() <= allowed:
            break
    return shares, errors


def balanced(book: Book, split: Split, total_error: float = 0.0) -> Split:
    """Make the shares add up, and add the errors of the risks' own tables.

    The total is known better than the shares, so those that are least sure make up the difference.
    """
    doubts = split.errors + 1e-9 * max(abs(split.total), book.spread)
    portions, q = doubts / doubts.sum(), np.array([split.tail])
    change = (split.total - math.fsum(split.shares)) * portions
    # A hedge's share comes from its lower tail.
    pairs = zip(book.risks, split.shares.tolist(), strict=True)
    shift, relative, _ = np.hstack([risk.error(q, share >= risk.median) for risk, share in pairs])
    errors = doubts + np.abs(change) + total_error * portions
    errors += shift + relative * np.abs(split.shares)
    return split._replace(shares=split.shares + change, errors=errors)
