"""Each risk's part of a tail, by plain scrambled Sobol points. This serves any copula."""

import numpy as np

from pwl_numba.aggregation.methods.base import REPLICATES, TailMoments, from_replicates
from pwl_numba.aggregation.methods.qmc.conditional import BUDGET
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.core.jit import Floats
from pwl_numba.core.sobol import sobol_engine
from pwl_numba.core.threads import parallel_map

_FIRST = 1 << 12


def tail_moments(
    book: Book, thresholds: Floats, effort: int, budget: int | None, seed: int
) -> list[TailMoments] | None:
    """Do `Method.tail_moments`. What lies past a cap on each risk comes from its exact excess."""
    if effort and REPLICATES * (_FIRST << effort) * book.dim > (budget or BUDGET):
        return None
    caps = np.array([r.median for r in book.risks]) + max(thresholds[1] - book.middle, book.spread)
    past = [
        risk.excess(np.array([cap]), True)[0] for risk, cap in zip(book.risks, caps, strict=True)
    ]

    def replicate(number: int) -> tuple[Floats, Floats]:
        engine = sobol_engine(book.copula._inputs(book.dim), [seed, number])
        w = np.ascontiguousarray(engine.random(_FIRST << effort).T) + 2.0**-31
        with np.errstate(all="ignore"):
            tails = np.clip(book.copula._draw(w, 1 - w, book.dim, True).tails, 1e-300, 1 - 2.0**-53)
        x = np.array([risk.quantile(q, True) for risk, q in zip(book.risks, tails, strict=True)])
        beyond = x.sum(axis=0) > thresholds[:, None]
        over = np.maximum(x - caps[:, None], 0).mean(axis=1)
        return beyond.mean(axis=1), beyond @ x.T / w.shape[1] - over + past

    return from_replicates(
        *map(np.array, zip(*parallel_map(replicate, range(REPLICATES)), strict=True))
    )
