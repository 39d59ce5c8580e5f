"""Share a measure among the leaves of a tree, by passing its weights down.

The risks inside a node depend on everything else only through the node's total. So a leaf's share
is its mean under weights that depend on the level of that total alone. Each node finds, from
sampled points, the weight of each level of each of its risks. An inner sum takes those weights as
its own spectrum.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pwl_numba.aggregation.methods.base import COVERAGE, REPLICATES
from pwl_numba.aggregation.methods.sampled.sampler import (
    FIRST_NUMBER,
    LEAST_SIZE,
    Points,
    Spectrum,
    TailSampler,
)
from pwl_numba.aggregation.portfolios.book import Book
from pwl_numba.aggregation.sharing.split import Split, balanced
from pwl_numba.copulas.special import t_ppf
from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import parallel_map
from pwl_numba.distributions.marginals.base import Marginal

BUDGET = 3 * 10**8  #: values of risks in one try
_MOST_VALUES = 1 << 22  # of one node in one replicate, which bounds the memory
#: The normal scores that cut a risk's levels into fine cells. Every so many make a coarse cell.
_SCORES, _FINE_IN_COARSE = np.arange(-112, 113) / 16, 8
_TAILS = np.concatenate(([1.0], special.ndtr(-_SCORES), [0.0]))
_COARSE_OF_FINE = (np.arange(_SCORES.size + 1) + _FINE_IN_COARSE - 1) // _FINE_IN_COARSE
_FINE_MASSES = -np.diff(_TAILS)


class Tree(NamedTuple):
    """A sum, and those of its risks that are sums, by their positions."""

    book: Book
    inner: dict[int, "Tree"]


def _coarse_moments(risk: Marginal) -> Floats:
    """Return the integral of the quantile function, less the median, over each coarse cell."""
    tails, halves = special.ndtr(_SCORES[: _SCORES.size // 2 + 1 : _FINE_IN_COARSE]), []
    for upper, sign in ((False, -1), (True, 1)):
        x = risk.quantile(tails, upper)
        outer = tails * (x - risk.median) + sign * risk.excess(x, upper)
        halves.append(np.diff(outer, prepend=0)[::-sign])
    return np.concatenate(halves)


def _spectrum_of(masses: Floats) -> Spectrum:
    """Return the spectrum that gives each fine cell a weight."""
    from_the_top = np.append(0, np.cumsum(masses[::-1]))
    return lambda q: np.interp(q, _TAILS[::-1], from_the_top)


class _Node:
    """The sampler of one sum, and those of the sums inside it."""

    def __init__(self, tree: Tree, split: Split, seed: list[int]) -> None:
        self._book, self._split = tree.book, split
        self._sampler = TailSampler(tree.book, split.spectrum, seed)
        self._edges = t_ppf(special.ndtr(-np.abs(_SCORES)), self._sampler.df) * -np.sign(_SCORES)
        self._moments = {risk: _coarse_moments(risk) for risk in tree.book.copies}
        pilot = self._sampler.draw(LEAST_SIZE, FIRST_NUMBER)
        weights, self._inner = pilot.weights([split.spectrum]), dict[int, _Node]()
        for k, part in tree.inner.items():
            [spectrum] = self._of_risk(pilot, weights, k)[1]
            own = split._replace(spectrum=spectrum, windows=())
            self._inner[k] = _Node(part, own, [*seed, k + 1])

    def nodes(self) -> Iterator["_Node"]:
        """Yield itself, then every node inside it."""
        yield self
        for part in self._inner.values():
            yield from part.nodes()

    def _of_risk(self, points: Points, weights: Floats, k: int) -> tuple[Floats, list[Spectrum]]:
        """Return one risk's share under each row of weights, and the spectrum of its own levels.

        The points miss each cell's true probability and mean by a known amount. That is made up
        at the cell's mean weight, which also gives a heavy tail its full value.
        """
        risk, count = self._book.risks[k], _FINE_MASSES.size
        cells, x = (
            np.searchsorted(self._edges, points.scores[:, k]),
            points.values[:, k] - risk.median,
        )
        drawn = np.bincount(cells, points.probabilities, count)
        drawn_moments = np.bincount(
            _COARSE_OF_FINE, np.bincount(cells, points.probabilities * x, count)
        )
        coarse = np.bincount(_COARSE_OF_FINE, drawn)
        filled, shares, spectra = np.flatnonzero(coarse), [], []
        for row in weights:
            masses = np.bincount(cells, row, count)
            ratios = np.bincount(_COARSE_OF_FINE, masses)[filled] / coarse[filled]
            ratios = np.interp(np.arange(coarse.size), filled, ratios)
            missed = ratios @ (self._moments[risk] - drawn_moments)
            shares.append(risk.median + (row * x).sum() + missed)
            spectra.append(_spectrum_of(masses + ratios[_COARSE_OF_FINE] * (_FINE_MASSES - drawn)))
        return np.array(shares), spectra

    def shares(self, size: int, number: int, spectra: list[Spectrum]) -> list[Floats]:
        """Return for each of the `nodes` its risks' shares, with a column for each spectrum."""
        points = self._sampler.draw(size, FIRST_NUMBER + 1 + number)
        if windows := self._split.windows:
            totals = points.totals
            weights = points.probabilities * [(totals > a) & (totals <= b) for a, b in windows]
            weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        else:
            weights = points.weights(spectra)
        own, inner = [], []
        for k in range(self._book.dim):
            shares, own_spectra = self._of_risk(points, weights, k)
            own.append(shares)
            if k in self._inner:
                inner += self._inner[k].shares(size, number, own_spectra)
        return [np.array(own), *inner]


def _estimates(top: _Node, spectrum: Spectrum, size: int) -> list[tuple[Floats, Floats]]:
    """Return each node's shares and their errors."""
    for node in top.nodes():
        node._sampler.prepare(size)
    replicates = parallel_map(lambda k: top.shares(size, k, [spectrum]), range(REPLICATES))
    found = []
    for rows in map(np.array, zip(*replicates, strict=True)):
        means = rows.mean(axis=0)
        bias = np.ptp(means, axis=1) / 2  # of a window around VaR, by the wider one
        found.append((means[:, 0], COVERAGE * rows[:, :, 0].std(axis=0, ddof=1) + bias))
    return found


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


def _balanced(tree: Tree, split: Split, estimates: Iterator[tuple[Floats, Floats]]) -> Shared:
    """Make the shares inside each sum add up to its own share."""
    inner = {}
    for k, part in tree.inner.items():
        shares, errors = next(estimates)
        own = split._replace(total=float(split.shares[k]), shares=shares, errors=errors)
        inner[k] = _balanced(part, balanced(part.book, own, split.errors[k]), estimates)
    return Shared(tree.book, split, inner)


def share_to_leaves(
    tree: Tree, split: Split, allowed: float, budget: int | None, seed: int
) -> Shared:
    """Return the shares at every node, given those at the top."""
    if not tree.inner:
        return Shared(tree.book, split, {})
    top, size = _Node(tree, split, [seed]), LEAST_SIZE
    dims = [node._book.dim for node in top.nodes()]
    most = min((budget or BUDGET) / (REPLICATES * sum(dims)), _MOST_VALUES / max(dims))
    while True:
        estimates = _estimates(top, split.spectrum, size)[1:]
        shared = _balanced(tree, split, iter(estimates))
        noise = max(float(errors.max()) for _, errors in estimates)
        if shared.worst_error <= allowed or noise < allowed / 20 or 2 * size > most:
            return shared
        wanted = np.clip((3 * noise / allowed) ** 1.5, 2, min(16, most / size))
        size <<= int(math.log2(wanted))
