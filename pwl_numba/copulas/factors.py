"""Copulas under which the risks are independent once one common factor is known.

Given the factor, the probability that a risk falls in a tail is ``link(score + shift)``. The score
comes from that tail's unconditional probability, and the shift from the factor.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable

import numpy as np
from scipy import special

from pwl_numba.core.jit import Floats

Link = Callable[[Floats], Floats]
#: Maps a step, and the probability that may be left out at each end, to nodes and weights.
Rule = Callable[[float, float], tuple[Floats, Floats]]
_MOST_NODES = 20_000


def none_arrive(t: Floats) -> Floats:
    """Return exp(-exp(t))."""
    return np.exp(-np.exp(np.minimum(t, 700)))


def some_arrive(t: Floats) -> Floats:
    """Return 1 - exp(-exp(t))."""
    return -np.expm1(-np.exp(np.minimum(t, 700)))


def evenly(low: float, high: float, step: float) -> Floats:
    """Return the multiples of a step that cover a range; none if they would be far too many."""
    first, last = math.floor(low / step), math.ceil(high / step)
    return step * np.arange(first, last + 1 if last - first < _MOST_NODES else first, dtype=float)


class Factor(ABC):
    """A common factor. `upper` chooses a risk's upper tail over its lower."""

    #: The change in a risk's normal score over which its conditional cdf rises.
    width = 1.0

    @abstractmethod
    def nodes(self, fineness: float, floor: float) -> tuple[Floats, Floats]:
        """Return the nodes and weights of a trapezoid rule over the factor.

        Its error falls geometrically with `fineness`, and at 1 is about 1e-6. Each end leaves out
        a probability of `floor`.
        """

    @abstractmethod
    def link(self, risk: int, upper: bool) -> Link | None:
        """Return the link, or None if the score is itself the probability."""

    @abstractmethod
    def scores(self, risk: int, q: Floats, upper: bool) -> Floats:
        """Return the scores of tail probabilities."""

    @abstractmethod
    def shifts(self, risk: int, nodes: Floats, upper: bool) -> Floats:
        """Return the shift at each node."""

    def role(self, risk: int) -> Hashable:
        """Return something that is equal for risks that the factor moves alike."""
        return None

    def conditional(self, risk: int, q: Floats, upper: bool, nodes: Floats) -> Floats:
        """Return the probabilities of tails given the factor, with a row for each node."""
        values = self.scores(risk, q, upper) + self.shifts(risk, nodes, upper)[:, None]
        return values if (link := self.link(risk, upper)) is None else link(values)


class NoFactor(Factor):
    """Independence."""

    def nodes(self, fineness: float, floor: float) -> tuple[Floats, Floats]:
        """Return one node."""
        return np.zeros(1), np.ones(1)

    def link(self, risk: int, upper: bool) -> None:
        """Return None."""

    def scores(self, risk: int, q: Floats, upper: bool) -> Floats:
        """Return the probabilities."""
        return q

    def shifts(self, risk: int, nodes: Floats, upper: bool) -> Floats:
        """Return zeros."""
        return np.zeros(nodes.size)


class NormalFactor(Factor):
    """Each risk's normal score is its loading times the factor, plus noise of its own."""

    def __init__(self, loadings: Floats) -> None:
        self._loadings, self._own = loadings, np.sqrt(1 - loadings**2)
        self.width = float(self._own.min())

    def nodes(self, fineness: float, floor: float) -> tuple[Floats, Floats]:
        """See `Factor.nodes`."""
        # The risks together locate the factor to within `blur`. On a normal curve of that width the
        # trapezoid rule is off by 2 exp(-2 (pi blur / step)²).
        blur = 1 / math.sqrt(1 + np.square(self._loadings / self._own).sum())
        reach = -float(special.ndtri(floor))
        z = evenly(-reach, reach, (step := 1.15 * blur / fineness))
        return z, step * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    def link(self, risk: int, upper: bool) -> Link:
        """Return the normal cdf."""
        return special.ndtr

    def scores(self, risk: int, q: Floats, upper: bool) -> Floats:
        """See `Factor.scores`."""
        return special.ndtri(q) / self._own[risk]

    def shifts(self, risk: int, nodes: Floats, upper: bool) -> Floats:
        """See `Factor.shifts`."""
        return nodes * ((1 if upper else -1) * self._loadings[risk] / self._own[risk])

    def role(self, risk: int) -> Hashable:
        """Return the loading."""
        return self._loadings[risk]


class Frailty(Factor):
    """Given the frailty V, P(U <= u) = exp(-V phi(u)). The nodes are values of log V."""

    def __init__(
        self, log_phi: Callable[[Floats, bool], Floats], rule: Rule, dim: int, width: float
    ) -> None:
        self._log_phi, self._rule, self._dim, self.width = log_phi, rule, dim, width

    def nodes(self, fineness: float, floor: float) -> tuple[Floats, Floats]:
        """See `Factor.nodes`."""
        # As for `NormalFactor`: d exponential variables locate log V to within 1 / sqrt(d).
        return self._rule(1 / math.sqrt(self._dim + 2) / fineness, floor)

    def link(self, risk: int, upper: bool) -> Link:
        """See `Factor.link`."""
        return some_arrive if upper else none_arrive

    def scores(self, risk: int, q: Floats, upper: bool) -> Floats:
        """See `Factor.scores`."""
        with np.errstate(all="ignore"):
            ends = np.where((q > 0) == upper, np.inf, -np.inf)
            return np.where((q > 0) & (q < 1), self._log_phi(q, upper), ends)

    def shifts(self, risk: int, nodes: Floats, upper: bool) -> Floats:
        """See `Factor.shifts`."""
        return nodes


class Flipped(Factor):
    """A factor with the two tails of some risks swapped: of all, for a survival copula."""

    def __init__(self, factor: Factor, flipped: tuple[bool, ...]) -> None:
        self._factor, self._flipped, self.width = factor, flipped, factor.width

    def nodes(self, fineness: float, floor: float) -> tuple[Floats, Floats]:
        """See `Factor.nodes`."""
        return self._factor.nodes(fineness, floor)

    def link(self, risk: int, upper: bool) -> Link | None:
        """See `Factor.link`."""
        return self._factor.link(risk, upper != self._flipped[risk])

    def scores(self, risk: int, q: Floats, upper: bool) -> Floats:
        """See `Factor.scores`."""
        return self._factor.scores(risk, q, upper != self._flipped[risk])

    def shifts(self, risk: int, nodes: Floats, upper: bool) -> Floats:
        """See `Factor.shifts`."""
        return self._factor.shifts(risk, nodes, upper != self._flipped[risk])

    def role(self, risk: int) -> Hashable:
        """See `Factor.role`."""
        return self._flipped[risk], self._factor.role(risk)


def normal_factor(corr: Floats) -> Factor | None:
    """Return the factor of a matrix whose entries are products of loadings, if it is one."""
    off = corr - np.eye(len(corr))
    if not off.any():
        return NoFactor()
    j, k = np.unravel_index(np.abs(off).argmax(), off.shape)
    third = np.abs(off[j] * off[k]).argmax()
    square = off[j, k] * off[j, third] / off[k, third] if off[k, third] * off[j, third] else None
    if square is not None and square <= 0:
        return None
    loadings = off[j] / (root := math.sqrt(square or abs(off[j, k])))
    loadings[j] = root
    misfit = np.outer(loadings, loadings) - np.diag(loadings**2) - off
    fits = np.abs(misfit).max() < 1e-12 and np.abs(loadings).max() < 1 - 1e-9
    return NormalFactor(loadings) if fits else None
