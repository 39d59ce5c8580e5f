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
from pwl_numba.simulation.report import CrossCheck, Finding
from pwl_numba.simulation.scores import ACCURACY, Place
from pwl_numba.simulation.simulators import LEAST_REORDERED, Simulator

MOST_DRAWS = 10**11  #: values and claims in all the years
_FALSE_ALARMS = 0.003  # the chance that any figure of a right model is said to differ
_LEAST_TAIL = 30  # years on each side of VaR
#: A tail that falls no faster than this power has no finite variance, within what is known of it.
_HEAVY = 2.01
_TOO_HEAVY = "tail too heavy for a standard error"
#: The simulation may have missed the far tail, if no more years than this were expected there.
_UNSEEN = 12
_TOO_RARE = "rests on years too rare to simulate"
#: A node is hedged if its standard deviation is under this share of that of independent leaves.
_HEDGED = 0.8
_BLURRED = "a hedge, blurred by reordering"
_LOOKUP_ERROR = 10 * ACCURACY  # relative; that accuracy is an estimate, and this is a bound


class Node(NamedTuple):
    """A part of a model, and the rows of the leaves that it is the total of."""

    name: str
    dist: Distribution
    rows: slice


class _Years(NamedTuple):
    """What is kept of some simulated years of a node."""

    size: int
    mean: float
    squares: float  #: of the distances from that mean
    least: float
    largest: Floats  #: the years from a little below VaR up

    @classmethod
    def of(cls, totals: Floats, tail: float, z: float) -> "_Years":
        size, mean = totals.size, float(totals.mean())
        # Three more standard errors than the test allows, since VaR differs between chunks.
        spare = (z + 3) * math.sqrt(size * tail) + z**2 + 3
        kept = min(math.ceil(size * tail + spare), size)
        largest = np.partition(totals, size - kept)[size - kept :].copy()
        return cls(size, mean, float(np.square(totals - mean).sum()), float(totals.min()), largest)

    @classmethod
    def joined(cls, parts: Sequence["_Years"]) -> "_Years":
        """Return all the years together, with the largest first."""
        sizes, means, squares, least, largest = zip(*parts, strict=True)
        mean = float(np.average(means, weights=sizes))
        between = float(np.square(np.subtract(means, mean)) @ sizes)
        ordered = -np.sort(-np.concatenate(largest))
        return cls(sum(sizes), mean, sum(squares) + between, min(least), ordered)

    @property
    def std(self) -> float:
        return math.sqrt(self.squares / self.size)


class _Comparison:
    """One node's computed figures against its years. `z` standard errors are allowed.

    `leaves` are the years of the node's leaves, and `reordered` how many were reordered at a time.
    """

    def __init__(
        self,
        node: Node,
        years: _Years,
        leaves: Sequence[_Years],
        reordered: float,
        p: float,
        z: float,
    ) -> None:
        self._name, self._dist, self._years = node.name, node.dist, years
        self._tail, self._z = 1 - p, z
        self._risk, self._marginal = node.dist.risk(p), node.dist._marginal(node.name)
        self._var = float(years.largest[math.floor(years.size * self._tail + 1e-6)])
        size = sum(abs(leaf.mean) + leaf.mean - leaf.least for leaf in leaves) + abs(self._var)
        self._lookup_error = _LOOKUP_ERROR * size
        # Reordering leaves each part with its own sampling noise, which a hedge does not cancel.
        apart = math.hypot(*(leaf.std for leaf in leaves))
        is_hedged = years.std < _HEDGED * apart
        self._blur = z * apart / math.sqrt(reordered * min(p, 1 - p)) if is_hedged else 0.0

    def _verdict(self, shortfall: float, unseen: float = 0.0) -> tuple[bool, str]:
        """Judge a figure that lies so far outside what chance and its stated error explain."""
        if shortfall <= self._lookup_error:
            return True, ""
        if shortfall <= self._lookup_error + self._blur:
            return True, _BLURRED
        if shortfall <= self._lookup_error + self._blur + unseen:
            return True, _TOO_RARE
        return False, ""

    def value_at_risk(self) -> Finding:
        """Compare with order statistics, which needs no assumption about the tail."""
        largest, expected = self._years.largest, self._years.size * self._tail
        spread = math.sqrt(expected * (1 - self._tail))

        def around(ranks: float) -> tuple[float, float]:
            low, high = math.ceil(expected + ranks), math.floor(expected - ranks) - 1
            return (
                largest[low] if low < largest.size else -math.inf,
                largest[high] if high >= 0 else math.inf,
            )

        low, high = around(self._z * spread + self._z**2 / 6)  # the second term is for skewness
        value, error = self._risk.value_at_risk, self._risk.value_at_risk_error
        verdict = self._verdict(max(low - value, value - high) - error)
        standard_error = float(np.ptp(around(2 * spread))) / 4
        return Finding(self._name, "VaR", value, error, self._var, standard_error, *verdict)

    def _unseen(self, upper: bool) -> float:
        """Return the computed mean excess beyond the most extreme year, if it was easily missed."""
        dist = self._dist if upper else -self._dist
        x = float(self._years.largest[0] if upper else -self._years.least)
        if dist._sf_within(x, 1 / self._years.size) * self._years.size > _UNSEEN:
            return 0.0
        return float(np.sum(dist._stop_loss_with_error(np.array([x]))))

    def _average(
        self, found: Finding, sides: Sequence[bool], centre: float, share: float
    ) -> Finding:
        """Judge the mean or TVaR. Each is an average of distances from a centre, over a share."""
        if min(map(self._marginal.tail_index, sides)) <= _HEAVY:
            return found._replace(standard_error=math.nan, note=_TOO_HEAVY)
        years, upper, unseen = self._years, found.computed > found.simulated, 0.0
        gap = abs(found.computed - found.simulated)
        shortfall = gap - self._z * found.standard_error - found.error
        if upper in sides and shortfall > self._lookup_error:
            # Too few extreme years also make the standard error too small. This is the second term
            # of Bernstein's inequality.
            extreme = abs((years.largest[0] if upper else years.least) - centre)
            shortfall -= self._z**2 / 3 * extreme / years.size / share
            unseen = self._unseen(upper) / share
        agrees, note = self._verdict(shortfall, unseen)
        return found._replace(agrees=agrees, note=note)

    def mean(self) -> Finding:
        """Compare the mean."""
        years, (value, error) = self._years, self._dist._mean_with_error()
        standard_error = years.std / math.sqrt(years.size)
        found = Finding(self._name, "mean", value, error, years.mean, standard_error, True)
        return self._average(found, (True, False), years.mean, 1.0)

    def tvar(self) -> Finding:
        """Compare TVaR, which is VaR plus a mean excess."""
        excesses, size = np.maximum(self._years.largest - self._var, 0), self._years.size
        simulated = self._var + float(excesses.sum()) / size / self._tail
        squares = float(np.square(excesses).sum() - excesses.sum() ** 2 / size)
        standard_error = math.sqrt(squares) / size / self._tail
        value, error = self._risk.tvar, self._risk.tvar_error
        found = Finding(self._name, "TVaR", value, error, simulated, standard_error, True)
        return self._average(found, (True,), self._var, self._tail)


def _require_feasible(simulator: Simulator, nodes: int, p: float, years: int) -> None:
    if not 0 < p < 1:
        raise ValueError("p must be above 0 and below 1, so that there are years on both sides")
    needed = math.ceil(_LEAST_TAIL / min(p, 1 - p) * (1 - 1e-9))
    if years < needed:
        raise ValueError(f"{years:,} years are too few for the level {p:g}; pass {needed:,} years")
    draws = simulator.cost * (max(years, LEAST_REORDERED) if simulator.reorders else years)
    if draws > MOST_DRAWS:
        raise ValueError(
            f"the check would draw {draws:.2g} claims, and the limit is {MOST_DRAWS:.0g}; pass "
            "fewer years, or check the parts one by one"
        )
    kept = 8.0 * years * (1 - p) * nodes
    require_memory(2 * kept, "the years beyond VaR and their sorted copy", "pass fewer years")


def cross_check(
    simulator: Simulator,
    nodes: Sequence[Node],
    p: float,
    years: int,
    random_state: Any,
    progress: Any,
) -> CrossCheck:
    """Simulate once, and compare every node."""
    _require_feasible(simulator, len(nodes), p, years)
    z = -float(special.ndtri(_FALSE_ALARMS / 2 / (3 * len(nodes))))

    def simulate(chunk: streams.Chunk, stream: streams.Stream) -> list[_Years]:
        place = Place.new(simulator.width, chunk.size)
        simulator.fill(place, stream)
        return [_Years.of(place.values[node.rows].sum(axis=0), 1 - p, z) for node in nodes]

    chunks = streams.chunks_of(years, simulator.chunk_length, streams.seed_of(random_state))
    by_chunk = streams.run(simulate, chunks, streams.meter_of(years, progress))
    by_node = list(map(_Years.joined, zip(*by_chunk, strict=True)))
    # A leaf comes after the sums that start at its row, so it is the one that stays.
    by_row = {node.rows.start or 0: own for node, own in zip(nodes, by_node, strict=True)}
    leaves, findings = list(by_row.values()), []
    reordered = chunks[0].size if simulator.reorders else math.inf
    for node, own in zip(nodes, by_node, strict=True):
        comparison = _Comparison(node, own, leaves[node.rows], reordered, p, z)
        findings += [comparison.mean(), comparison.value_at_risk(), comparison.tvar()]
    return CrossCheck(p, years, findings)
