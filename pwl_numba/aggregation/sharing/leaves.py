"""Share a measure among the leaves of a tree, by passing its weights down.

The risks inside a node depend on everything else only through the node's total. So a leaf's share
is its mean under weights that depend on that total alone. Each node finds, from sampled points, the
weight of each cell of each risk's values. An inner sum spreads those weights over its own points.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pwl_numba.aggregation.methods.base import COVERAGE, REPLICATES
from pwl_numba.aggregation.methods.sampled.sampler import (
    FIRST_REPLICATE,
    LEAST_SIZE,
    PILOT_DRAW,
    Points,
    Spectrum,
    TailSampler,
)
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.aggregation.sharing.split import Split, balanced, heaviest_atoms
from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import parallel_map
from pwl_numba.distributions.marginals.base import Marginal

BUDGET = 3 * 10**8  #: values of risks in one try
_FIRST_VALUES = 1 << 18  # of all nodes in one replicate; a small tree gets small errors cheaply
_MOST_VALUES = 1 << 22  # of one node in one replicate, which bounds the memory
#: In normal scores: how far a risk's cells reach, and the widths of a coarse and a fine cell.
#: Only an inner sum has fine cells, since what it is made of can jump at some value.
_REACH, _COARSE, _FINE = 7, 0.5, 1 / 128
_MOST_ATOMS = 300  # that get a cell of their own
#: Of windows around VaR: the one used, one that shows curvature, and one that shows a jump nearby.
_WIDTHS = np.array([1, 2, 1 / 16])
_NARROWER, _MOST_NARROWINGS = 3, 4

#: Gives the points of a draw a row of weights; for VaR, one for each of the `_WIDTHS`.
Weigh = Callable[[Points], Floats]


class Tree(NamedTuple):
    """A sum, and those of its risks that are sums, by their positions."""

    book: Book
    inner: dict[int, "Tree"]


class _Cells:
    """One risk's values cut into cells, with the true probability and mean of each."""

    def __init__(self, risk: Marginal, width: float) -> None:
        self._median, heavy = risk.median, heaviest_atoms(risk, _MOST_ATOMS)
        self._unit, x = (
            risk.spread or abs(risk.median) or 1.0,
            np.union1d(risk.at_scores(np.arange(-_REACH, _REACH, width)), heavy),
        )
        self._edges = np.union1d(x + self._room(x), heavy - self._room(heavy))
        below, self._above = (risk.tail(self._edges, upper) for upper in (False, True))
        self._masses = -np.diff(self._above, prepend=1, append=0)
        scores = np.where(below < 0.5, special.ndtri(below), -special.ndtri(self._above)).clip(
            -8, 8
        )
        is_coarse = np.diff(np.floor(scores / _COARSE), prepend=-np.inf) > 0
        self._coarse = np.append(0, np.cumsum(is_coarse))
        self._moments = self._coarse_moments(risk, self._edges[is_coarse])

    def _room(self, x: Floats) -> Floats:
        """Return by how much the sum of a risk's parts may miss an atom of its table."""
        return 1e-10 * (np.abs(x) + self._unit)

    def _coarse_moments(self, risk: Marginal, x: Floats) -> Floats:
        """Return E[X - median; X in the cell] for each coarse cell, each from its own tail."""
        low, high = x[x < self._median], x[x >= self._median]
        under = risk.tail(low, False) * (low - self._median) - risk.excess(low, False)
        over = risk.tail(high, True) * (high - self._median) + risk.excess(high, True)
        middle = np.array([self._median])
        whole = (risk.excess(middle, True) - risk.excess(middle, False))[0]
        rest = whole - under[-1:].sum() - over[:1].sum()
        return np.concatenate((np.diff(under, prepend=0), [rest], -np.diff(over, append=0)))

    def weighed(
        self, values: Floats, probabilities: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Return the risk's share under each row of weights, and the weight of each cell.

        The points miss each cell's true probability and mean by a known amount. That is made up
        at the coarse cell's mean weight, which also gives a heavy tail its full value.
        """
        cells, x, count = (
            np.searchsorted(self._edges, values),
            values - self._median,
            self._masses.size,
        )
        drawn = np.bincount(cells, probabilities, count)
        moments = np.bincount(self._coarse, np.bincount(cells, probabilities * x, count))
        coarse = np.bincount(self._coarse, drawn)
        filled, shares, masses = np.flatnonzero(coarse), [], []
        for row in weights:
            own = np.bincount(cells, row, count)
            ratios = np.bincount(self._coarse, own)[filled] / coarse[filled]
            ratios = np.interp(np.arange(coarse.size), filled, ratios)
            shares.append(self._median + (row * x).sum() + ratios @ (self._moments - moments))
            masses.append(own + ratios[self._coarse] * (self._masses - drawn))
        return np.array(shares), np.array(masses)

    def spectrum(self, masses: Floats) -> Spectrum:
        """Return the spectrum that gives each cell a weight."""
        tails, from_the_top = np.append(1, self._above)[::-1], np.cumsum(masses[::-1])
        return lambda q: np.interp(q, np.append(0, tails), np.append(0, from_the_top))

    def spread_over(self, masses: Floats, points: Points) -> Floats:
        """Give each cell's weight to the points of an inner sum whose totals lie in it.

        A cell may hold few points, so its weight is divided by its true probability. Each coarse
        cell then gets what it lacks.
        """
        cells = np.searchsorted(self._edges, points.totals)
        coarse, count = self._coarse[cells], self._moments.size
        ratios = np.divide(masses, self._masses, out=0 * masses, where=self._masses > 0)
        weights = ratios[:, cells] * points.probabilities
        portions = points.probabilities / np.bincount(coarse, points.probabilities)[coarse]
        for row, wanted in zip(weights, masses, strict=True):
            lacking = np.bincount(self._coarse, wanted) - np.bincount(coarse, row, count)
            row += lacking[coarse] * portions
        return weights


def _weights_at_the_top(split: Split, points: Points) -> Floats:
    if split.window is None:
        return points.weights(split.spectrum)[None]
    totals, widths = points.totals, _WIDTHS[:1] if split.is_atom else _WIDTHS
    windows = split.total + np.outer(widths, split.window - split.total)
    weights = points.probabilities * [(totals > a) & (totals <= b) for a, b in windows]
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


class _Node:
    """The sampler of one sum, and those of the sums inside it."""

    def __init__(self, tree: Tree, spectrum: Spectrum, seed: list[int]) -> None:
        self.sampler, self.dim = TailSampler(tree.book, spectrum, seed), tree.book.dim
        sums = {tree.book.risks[k] for k in tree.inner}
        distinct = {r: _Cells(r, _FINE if r in sums else _COARSE / 2) for r in tree.book.copies}
        self._cells = [distinct[risk] for risk in tree.book.risks]
        pilot = self.sampler.draw(LEAST_SIZE, PILOT_DRAW)
        weights, self._inner = pilot.weights(spectrum)[None], dict[int, _Node]()
        for k, part in tree.inner.items():
            [masses] = self._cells[k].weighed(pilot.values[:, k], pilot.probabilities, weights)[1]
            self._inner[k] = _Node(part, self._cells[k].spectrum(masses), [*seed, k + 1])

    def nodes(self) -> Iterator["_Node"]:
        """Yield itself, then every node inside it."""
        yield self
        for part in self._inner.values():
            yield from part.nodes()

    def _own_shares(self, size: int, number: int, weigh: Weigh) -> tuple[Floats, dict[int, Weigh]]:
        points = self.sampler.draw(size, FIRST_REPLICATE + number)
        weights, shares, handed = weigh(points), [], dict[int, Weigh]()
        for k, (cells, values) in enumerate(zip(self._cells, points.values.T, strict=True)):
            own, masses = cells.weighed(values, points.probabilities, weights)
            shares.append(own)
            if k in self._inner:
                handed[k] = partial(cells.spread_over, masses)
        return np.array(shares), handed

    def shares(self, size: int, number: int, weigh: Weigh) -> list[Floats]:
        """Return for each of the `nodes` its risks' shares, with a column for each weighing."""
        own, handed = self._own_shares(size, number, weigh)
        inner = (part.shares(size, number, handed[k]) for k, part in self._inner.items())
        return [own, *itertools.chain.from_iterable(inner)]


class _Estimate(NamedTuple):
    """The shares of one node's risks."""

    shares: Floats
    noise: Floats
    bias: Floats  #: of the window around VaR

    @classmethod
    def of(cls, rows: Floats) -> "_Estimate":
        """Take an array by replicate, risk and row of weights."""
        own, bias = rows[:, :, 0], np.zeros(rows.shape[1])
        if rows.shape[2] > 1:
            wide, narrow = rows[:, :, 1] - own, rows[:, :, 2] - own
            beyond_chance = np.abs(narrow.mean(axis=0)) - COVERAGE * narrow.std(axis=0, ddof=1)
            bias = np.maximum(np.abs(wide.mean(axis=0)) / 2, 2 * beyond_chance)
        return cls(own.mean(axis=0), COVERAGE * own.std(axis=0, ddof=1), bias)


def _estimates(top: _Node, split: Split, size: int) -> list[_Estimate]:
    """Return the shares at each node below the top."""
    for node in top.nodes():
        node.sampler.prepare(size)
    weigh = partial(_weights_at_the_top, split)
    replicates = parallel_map(lambda k: top.shares(size, k, weigh)[1:], range(REPLICATES))
    return [_Estimate.of(np.array(rows)) for rows in zip(*replicates, strict=True)]


class Shared(NamedTuple):
    """The shares of a sum's risks, and of the risks inside those that are sums."""

    book: Book
    split: Split
    inner: dict[int, "Shared"]

    @property
    def worst_error(self) -> float:
        """The largest error of any share."""
        inside = (part.worst_error for part in self.inner.values())
        return max(float(self.split.errors.max()), *inside, 0.0)


def _balanced(tree: Tree, split: Split, estimates: Iterator[_Estimate]) -> Shared:
    """Make the shares inside each sum add up to its own share."""
    inner = {}
    for k, part in tree.inner.items():
        shares, noise, bias = next(estimates)
        own = split._replace(total=float(split.shares[k]), shares=shares, errors=noise + bias)
        inner[k] = _balanced(part, balanced(part.book, own, split.errors[k]), estimates)
    return Shared(tree.book, split, inner)


def share_to_leaves(
    tree: Tree, split: Split, allowed: float, budget: int | None, seed: int
) -> Shared:
    """Return the shares at every node, given those at the top."""
    if not tree.inner:
        return Shared(tree.book, split, {})
    top = _Node(tree, split.spectrum, [seed])
    dims = [node.dim for node in top.nodes()]
    most = min((budget or BUDGET) / (REPLICATES * sum(dims)), _MOST_VALUES / max(dims))
    size = max(1 << int(math.log2(min(_FIRST_VALUES / sum(dims), max(most, 1)))), LEAST_SIZE)
    narrowings = 0
    while True:
        estimates = _estimates(top, split, size)
        shared = _balanced(tree, split, iter(estimates))
        _, noise, bias = (max(map(np.max, each)) for each in zip(*estimates, strict=True))
        if shared.worst_error <= allowed and bias <= allowed / 2:
            return shared
        if split.window is not None and bias > noise and narrowings < _MOST_NARROWINGS:
            window = split.total + (split.window - split.total) / _NARROWER
            split, narrowings = split._replace(window=window), narrowings + 1
        elif noise > allowed / 20 and 2 * size <= most:
            wanted = np.clip((3 * noise / allowed) ** 1.5, 2, min(16, most / size))
            size <<= int(math.log2(wanted))
        else:
            return shared
