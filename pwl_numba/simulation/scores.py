"""Draw a copula's normal or t scores, and look each risk up by its own."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pwl_numba.copulas import Copula, Independence
from pwl_numba.core.elementary import LANES, multiply
from pwl_numba.core.floats import clip
from pwl_numba.core.jit import Floats, Ints, kernel
from pwl_numba.core.vectors import prefer_vectors
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.simulation.normal import normal_quantile, normal_table
from pwl_numba.simulation.streams import Stream
from pwl_numba.simulation.tables import Tables, tabulate, to_values

ACCURACY = 1e-7  #: of a value that is looked up, beside its distance from the median
_BLOCK = 1 << 15  # random numbers that are drawn at once, and stay in the cache


class Place(NamedTuple):
    """Where some years go in an array that has a row for each leaf."""

    values: Floats
    row: int
    start: int
    size: int

    @classmethod
    def new(cls, rows: int, size: int) -> "Place":
        """Return the whole of a new array."""
        return cls(np.empty((rows, size)), 0, 0, size)

    def rows(self, count: int) -> Floats:
        """Return a view of its first rows."""
        return self.values[self.row : self.row + count, self.start : self.start + self.size]

    def below(self, rows: int) -> "Place":
        """Return the same years, some rows further down."""
        return self._replace(row=self.row + rows)


class _Plan(NamedTuple):
    """A `ScoreSampler`, as the kernel takes it."""

    tables: Tables
    root: Floats  #: takes independent normals to correlated ones; empty if nothing is to be mixed
    is_t: bool
    slots: Ints  #: each risk's number among the tables; -1 if its score is wanted
    ends: Floats  #: each risk's least and greatest value
    normals: Floats  #: see `normal.normal_table`


@kernel
def _fill(plan: _Plan, tails: Floats, rows: Ints, out: Floats, start: int, size: int) -> None:
    """Turn rows of upper tail probabilities into years. The last row sets a t copula's scale."""
    prefer_vectors()
    tables, root, dim, inputs = plan.tables, plan.root, plan.slots.size, len(tails)
    normals = np.zeros((max(inputs, root.shape[1]), LANES))
    scores = np.empty((len(root), LANES)) if root.size else normals
    scales, found = np.ones(LANES), np.empty(LANES, np.uint64)
    for first in range(0, size, LANES):
        for j in range(inputs):
            given, row = tails[j, first:], scales if plan.is_t and j == inputs - 1 else normals[j]
            for m in range(LANES):
                row[m] = -normal_quantile(plan.normals, given[m])
        if root.size:
            multiply(root, normals, scores)
        if plan.is_t:
            to_values(tables, len(tables.guide) - 1, scales, found)
        for risk in range(dim):
            own, target = scores[risk], out[rows[risk], start + first :]
            for m in range(LANES):
                own[m] *= scales[m]
            if plan.slots[risk] >= 0:
                to_values(tables, plan.slots[risk], own, found)
            low, high = plan.ends[risk, 0], plan.ends[risk, 1]
            for m in range(np.uint64(min(LANES, size - first))):
                target[m] = clip(own[m], low, high)


def _has_whole_values(risk: Marginal) -> bool:
    """Tell whether a risk is a count with too many values to list, which its table would blur."""
    return not risk.is_discrete and risk.steps.size > 0 and not (risk.steps % 1).any()


class ScoreSampler:
    """Draws `dim` risks under a copula. Those that have no marginal in `risks` stay scores."""

    def __init__(self, copula: Copula, dim: int, risks: Mapping[int, Marginal]) -> None:
        self.is_independent = copula._is_independent(dim)
        form = None if self.is_independent else copula._normal_form(dim)
        #: The copula, if it has to draw its own points.
        self._copula = None if form or self.is_independent else copula
        df, root, self._inputs = math.inf, np.empty((0, 0)), dim
        if form:
            df, root = form.df, form.root()
            self._inputs = root.shape[1] + (df < math.inf)
            root = np.pad(root, [(0, -length % 4) for length in root.shape])
        slots, ends = np.full(dim, -1), np.tile([-np.inf, np.inf], (dim, 1))
        for slot, (k, risk) in enumerate(risks.items()):
            slots[k], ends[k] = slot, (risk.lower, risk.upper)
        tables = tabulate(list(risks.values()), df, ACCURACY, most_breaks=math.inf)[0]
        self._plan = _Plan(tables, root, df < math.inf, slots, ends, normal_table())
        self._whole = [k for k, risk in risks.items() if _has_whole_values(risk)]

    @classmethod
    def of_one(cls, risk: Marginal) -> "ScoreSampler":
        """Return the sampler of a single risk."""
        return cls(Independence(), 1, {0: risk})

    def fill(self, place: Place, offsets: Ints, stream: Stream) -> None:
        """Write each risk's years to the row that lies its offset below a place."""
        rows, block = place.row + offsets, LANES * max(_BLOCK // LANES // self._inputs, 4)
        block *= 1 if self._copula is None else 4  # its own draws are many calls to NumPy
        for first in range(0, place.size, block):
            stream.check()
            size = min(block, place.size - first)
            padded = size + -size % LANES
            if self._copula is None:
                tails = stream.generator.random((self._inputs, padded))
            else:
                tails = self._copula._random_tails(padded, self._inputs, stream.generator, True)
            _fill(
                self._plan,
                np.ascontiguousarray(tails),
                rows,
                place.values,
                place.start + first,
                size,
            )
        for k in self._whole:
            own = place.below(offsets[k]).rows(1)
            np.rint(own, out=own)
