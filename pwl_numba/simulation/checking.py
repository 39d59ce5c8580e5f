"""Test a model's computed figures against years that are simulated from its inputs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pwl_numba.core.jit import Floats
from pwl_numba.core.memory import require_memory
from pwl_numba.distributions.base import Distribution
from pwl_numba.simulation import streams
from pwl_numba.simulation.drawers import LEAST_REORDERED, Drawer
from pwl_numba.simulation.report import CrossCheck, Finding
from pwl_numba.simulation.scores import ACCURACY, Place

MOST_DRAWS = 10**11  #: values and claims in all the years
_FALSE_ALARMS = 0.003  # the chance that any figure of a right model is said to differ
_LEAST_TAIL = 30  # years on each side of VaR
#: A tail that falls no faster than this power has no finite variance, within what is known of it.
_HEAVY = 2.01
_TOO_HEAVY = "tail too heavy for a standard error"
#: The simulation may have missed the far tail, if no more years than this were expected there.
_UNSEEN = 12


class Node(NamedTuple):
    """A part of a model, and the rows of the leaves that it is the total of."""

    name: str
    dist: Distribution
    rows: slice


class _Seen(NamedTuple):
    """What is kept of some years of a node."""

    size: int
    mean: float
    squares: float  #: of the distances from that mean
    least: float
    largest: Floats  #: the years from a little below VaR up

    @classmethod
    def of(cls, totals: Floats, tail: float, z: float) -> "_Seen":
        size, mean = totals.size, float(totals.mean())
        kept = min(math.ceil(size * tail + (z + 3) * math.sqrt(size * tail) + z**2 + 3), size)
        largest = np.partition(totals, size - kept)[size - kept :].copy()
        return cls(size, mean, float(np.square(totals - mean).sum()), float(totals.min()), largest)

    @classmethod
    def joined(cls, parts: Sequence["_Seen"]) -> "_Seen":
        """Return all the years together, with the largest first."""
        sizes, means, squares, least, largest = zip(*parts, strict=True)
        mean = float(np.average(means, weights=sizes))
        between = float(np.square(np.subtract(means, mean)) @ sizes)
        return cls(
            sum(sizes), mean, sum(squares) + between, min(least), -np.sort(-np.concatenate(largest))
        )


class _Comparison:
    """One node's computed figures against its years. `z` standard errors are allowed."""

    def __init__(self, node: Node, seen: _Seen, p: float, z: float) -> None:
        self._name, self._dist, self._seen, self._tail, self._z = (
            node.name,
            node.dist,
            seen,
            1 - p,
            z,
        )
        self._risk, self._marginal = node.dist.risk(p), node.dist._marginal(node.name)
        self._var = float(seen.largest[math.floor(seen.size * self._tail + 1e-6)])
        #: What the tables that values are looked up in may be off by.
        self._slack = 10 * ACCURACY * (abs(self._var) + abs(seen.mean) + self._var - seen.least)

    def value_at_risk(self) -> Finding:
        """Compare with order statistics, which needs no assumption about the tail."""
        largest, expected = self._seen.largest, self._seen.size * self._tail
        spread = math.sqrt(expected * (1 - self._tail))

        def around(ranks: float) -> tuple[float, float]:
            low, high = math.ceil(expected + ranks), math.floor(expected - ranks) - 1
            return (
                largest[low] if low < largest.size else -math.inf,
                largest[high] if high >= 0 else math.inf,
            )

        low, high = around(self._z * spread + self._z**2 / 6)  # the second term is for skewness
        value, error = self._risk.value_at_risk, self._risk.value_at_risk_error
        agrees = low - error - self._slack <= value <= high + error + self._slack
        standard_error = float(np.ptp(around(2 * spread))) / 4
        return Finding(self._name, "VaR", value, error, self._var, standard_error, bool(agrees))

    def _unseen(self, upper: bool) -> float:
        """Return the computed mean excess beyond the most extreme year, if it was easily missed."""
        sign, dist = (1, self._dist) if upper else (-1, -self._dist)
        x = sign * float(self._seen.largest[0] if upper else self._seen.least)
        if dist._sf_within(x, 1 / self._seen.size) * self._seen.size > _UNSEEN:
            return 0.0
        return float(np.sum(dist._stop_loss_with_error(np.array([x]))))

    def _average(
        self, figure: str, computed: float, error: float, simulated: float, squares: float
    ) -> Finding:
        """Compare the mean or TVaR. Each is an average over the years, of a skewed amount."""
        seen, sides = self._seen, (True, False) if figure == "mean" else (True,)
        if min(map(self._marginal.tail_index, sides)) <= _HEAVY:
            return Finding(
                self._name, figure, computed, error, simulated, math.nan, True, _TOO_HEAVY
            )
        share = 1.0 if figure == "mean" else self._tail
        standard_error, upper = math.sqrt(squares) / seen.size / share, computed > simulated
        allowed = self._z * standard_error + error + self._slack
        # A sample that has too few extreme years also has too small a standard error.
        if upper or figure == "mean":
            centre = seen.mean if figure == "mean" else self._var
            extreme = abs((seen.largest[0] if upper else seen.least) - centre)
            allowed += self._z**2 / 3 * extreme / seen.size / share
            if abs(computed - simulated) > allowed:
                allowed += self._unseen(upper) / share
        agrees = abs(computed - simulated) <= allowed
        return Finding(self._name, figure, computed, error, simulated, standard_error, bool(agrees))

    def mean(self) -> Finding:
        """Compare the mean."""
        return self._average(
            "mean", *self._dist._mean_with_error(), self._seen.mean, self._seen.squares
        )

    def tvar(self) -> Finding:
        """Compare TVaR, which is VaR plus a mean excess."""
        excesses, size = np.maximum(self._seen.largest - self._var, 0), self._seen.size
        simulated = self._var + float(excesses.sum()) / size / self._tail
        squares = float(np.square(excesses).sum() - excesses.sum() ** 2 / size)
        return self._average("TVaR", self._risk.tvar, self._risk.tvar_error, simulated, squares)


def cross_check(
    drawer: Drawer, nodes: Sequence[Node], p: float, years: int, random_state: Any, progress: Any
) -> CrossCheck:
    """Simulate once, and compare every node."""
    if years * min(p, 1 - p) < _LEAST_TAIL:
        needed = f"{math.ceil(_LEAST_TAIL / min(p, 1 - p)):,} years" if 0 < p < 1 else "another p"
        raise ValueError(f"{years:,} years are too few to check the level {p:g}; it needs {needed}")
    if (draws := drawer.cost * max(years, LEAST_REORDERED * drawer.reorders)) > MOST_DRAWS:
        raise ValueError(
            f"the check would draw {draws:.2g} claims, and the limit is {MOST_DRAWS:.0g}; pass "
            "fewer years, or check the parts one by one"
        )
    require_memory(16.0 * years * (1 - p) * len(nodes), "the years beyond VaR", "pass fewer years")
    z = -float(special.ndtri(_FALSE_ALARMS / 2 / (3 * len(nodes))))

    def simulate(chunk: streams.Chunk, stream: streams.Stream) -> list[_Seen]:
        drawer.fill(place := Place.new(drawer.width, chunk.size), stream)
        return [_Seen.of(place.values[node.rows].sum(axis=0), 1 - p, z) for node in nodes]

    chunks = streams.chunks_of(years, drawer.chunk_length, streams.seed_of(random_state))
    seen = streams.run(simulate, chunks, streams.meter_of(years, progress))
    findings = []
    for node, parts in zip(nodes, zip(*seen, strict=True), strict=True):
        comparison = _Comparison(node, _Seen.joined(parts), p, z)
        findings += [comparison.mean(), comparison.value_at_risk(), comparison.tvar()]
    return CrossCheck(p, years, findings)
