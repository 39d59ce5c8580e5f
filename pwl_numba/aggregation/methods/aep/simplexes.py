"""The geometry of the AEP decomposition, apart from any distribution."""

import functools
import itertools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pwl_numba.aggregation.methods.aep.corners import expand
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats


class Rule(NamedTuple):
    """Sums of cube measures inside the simplex S(0, edge), as weights on the cubes' corners.

    Corners that cubes share are merged, and those whose weights cancel are left out.
    """

    edge: float
    points: Floats  #: the distinct coordinates
    corners: NDArray[np.int32]  #: for each corner, its index into `points` on each axis
    weights: Floats  #: for each corner, a whole number for each sum


@dataclass(frozen=True)
class Splitting:
    """How a simplex splits, for ``alpha = numerator / denominator``."""

    dim: int
    numerator: float
    denominator: float

    @classmethod
    def of(cls, dim: int, alpha: float | None = None) -> "Splitting":
        """Use whole numbers if alpha is a simple fraction. The default is 2 / (d + 1)."""
        alpha = 2 / (dim + 1) if alpha is None else alpha
        ratio = Fraction(alpha).limit_denominator(1000)
        if abs(ratio - alpha) > 1e-15:
            return cls(dim, alpha, 1.0)
        return cls(dim, float(ratio.numerator), float(ratio.denominator))

    @property
    def alpha(self) -> float:
        """The cube's edge as a share of the simplex's."""
        return self.numerator / self.denominator

    @property
    def volume_ratio(self) -> float:
        """The simplex's volume over its cube's: the factor of Equation 22."""
        return 1 / (self.alpha**self.dim * math.factorial(self.dim))

    @cached_property
    def _bits(self) -> NDArray[np.int64]:
        return np.array(list(itertools.product((0, 1), repeat=self.dim)))

    @cached_property
    def children(self) -> Floats:
        """The simplexes of Equation 10 that have a non-zero sign, for S(0, denominator)."""
        bits = self._bits[1:]
        ones = bits.sum(axis=1)
        edge = self.denominator - ones * self.numerator
        sign = (-1.0) ** np.where(edge > 0, 1 + ones, self.dim + 1 - ones)
        return np.ascontiguousarray(np.vstack((self.numerator * bits.T, edge, sign))[:, edge != 0])

    @property
    def branching(self) -> int:
        """The number of children (Equation 18)."""
        return self.children.shape[1]

    def error_ratio(self, power: int, signed: bool = False) -> float:
        """Return the children's total of |h|**power: f(alpha) for d, and f*(d) for d + 2."""
        sizes = np.abs(self.children[-2] / self.denominator) ** power
        return float(sizes @ self.children[-1] if signed else sizes.sum())

    def cubes(self, iterations: int) -> int:
        """Return the number of cubes in so many iterations."""
        return sum(self.branching**level for level in range(iterations))

    @property
    def lattice(self) -> float:
        """The first simplex's edge: a power of the denominator that leaves sums exact."""
        return self.denominator ** int(50 / math.log2(max(self.denominator, 2)))

    def root(self, edge: float) -> Floats:
        """Return the simplex S(0, edge)."""
        return np.array([0.0] * self.dim + [edge, 1.0]).reshape(-1, 1)

    def split(self, simplexes: Floats) -> Floats:
        """Return the children of each simplex."""
        return expand(np.ascontiguousarray(simplexes), self.children, self.denominator)

    def _inner_cubes(self, simplexes: Floats) -> Floats:
        cubes = simplexes.copy()
        cubes[-2] = cubes[-2] / self.denominator * self.numerator
        return cubes

    def _rule(self, edge: float, groups: list[Floats]) -> Rule:
        """Return the rule that sums each group of signed cubes (Equation 3)."""
        cubes = np.hstack(groups)
        ends = np.stack((cubes[:-2], cubes[:-2] + cubes[-2]), axis=-1)
        ends[np.abs(ends) < 1e-14 * edge] = 0
        points, index = np.unique(ends, return_inverse=True)
        index = index.reshape(ends.shape)
        every = np.array([index[i][:, self._bits[:, i]].ravel() for i in range(self.dim)])
        order = np.lexsort(every[::-1])
        every = every[:, order]
        first = np.flatnonzero(np.append(True, (every[:, 1:] != every[:, :-1]).any(axis=0)))
        parity = (-1.0) ** (self.dim - self._bits.sum(axis=1))
        signs = np.outer(cubes[-1] * np.sign(cubes[-2]) ** self.dim, parity).ravel()[order]
        group = np.repeat(np.arange(len(groups)), [g.shape[1] * parity.size for g in groups])[order]
        weights = np.column_stack(
            [np.add.reduceat(signs * (group == k), first) for k in range(len(groups))]
        )
        used = weights.any(axis=1)
        return Rule(
            edge, points, np.ascontiguousarray(every[:, first[used]].T, np.int32), weights[used]
        )


@functools.lru_cache(maxsize=32)
def depth_rule(splitting: Splitting, iterations: int) -> Rule:
    """Return the rule for two sums: the cubes of all iterations but the last, and the last's."""
    edge = splitting.denominator**iterations
    levels = [splitting.root(edge)]
    for _ in range(iterations - 1):
        levels.append(splitting.split(levels[-1]))
    cubes = [splitting._inner_cubes(level) for level in levels]
    return splitting._rule(edge, [np.hstack([cubes[0][:, :0], *cubes[:-1]]), cubes[-1]])


@functools.lru_cache(maxsize=8)
def probe_rule(splitting: Splitting) -> Rule:
    """Return the rule for a simplex's own cube, its children's, and the cube that encloses it."""
    root = splitting.root(splitting.denominator**2)
    groups = [splitting._inner_cubes(root), splitting._inner_cubes(splitting.split(root)), root]
    return splitting._rule(splitting.denominator**2, groups)
