"""What every copula offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.copulas.factors import Factor, NoFactor
from pwl_numba.core import checks
from pwl_numba.core.composite import Composite
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public

#: The families that AEP has a compiled kernel for.
INDEPENDENCE, CLAYTON, GUMBEL = range(3)


class Draw(NamedTuple):
    """Points of a copula, as tail probabilities: U for the lower tail, 1 - U for the upper."""

    tails: Floats  #: a row for each risk
    #: ``conditional(i, q)`` is the probability that ``tails[i] < q`` given all else in the draw.
    conditional: Callable[[int, Floats], Floats]


class Compiled(NamedTuple):
    """How `aggregation.methods.aep.corners.archimedean_sums` evaluates a copula."""

    family: int
    theta: float
    generator: Callable[[Floats], Floats]


class NormalForm(NamedTuple):
    """The copula of a normal vector that is divided by a common chi variable, as in Student's t."""

    corr: Floats
    df: float  #: infinite for no such variable

    def root(self) -> Floats:
        """Return a matrix with the fewest columns for which ``root @ root.T`` is `corr`."""
        values, vectors = np.linalg.eigh(self.corr)
        kept = values > 1e-12 * values[-1]
        return np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]))


@public("pwl_numba.copulas")
class Copula(Composite, ABC):
    """A joint distribution with uniform marginals. Copulas are immutable and picklable.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> isinstance(copulas.Gumbel(2), copulas.Copula)
    True
    """

    _factors = 0  #: leading uniforms of `_draw` that move all risks together
    _singular = False  #: whether those alone decide the point
    _cheap_cdf = True
    _symmetric = False  #: whether 1 - U has the same copula

    @property
    def dim(self) -> int | None:
        """The number of risks, or None if any number will do."""
        return None

    @abstractmethod
    def _cdf(self, u: Floats) -> Floats:
        """Evaluate at the columns of `u`, which has a row for each risk."""

    @abstractmethod
    def _draw(self, w: Floats, rest: Floats, dim: int, upper: bool) -> Draw:
        """Map `_inputs` rows of independent uniforms `w`, with ``rest = 1 - w``, to points."""

    @abstractmethod
    def kendall_tau(self) -> Any:
        """Return Kendall's tau of a pair of risks; a matrix if pairs differ.

        Examples
        --------
        >>> from pwl_numba import copulas
        >>> copulas.Clayton(2).kendall_tau()
        0.5
        """

    def _inputs(self, dim: int) -> int:
        return self._factors + (0 if self._singular else dim)

    # What a copula can do. A method of aggregation asks these, and never for its family.

    def _compiled(self) -> Compiled | None:
        """Return its form as a sum of generators, if AEP has a kernel for that."""
        return None

    def _normal_form(self, dim: int) -> NormalForm | None:
        """Return its form as a Gaussian or t copula, if it has one."""
        return None

    def _is_comonotone(self, dim: int) -> bool:
        """Tell whether all risks rise together."""
        return (form := self._normal_form(dim)) is not None and bool((form.corr == 1).all())

    def _is_independent(self, dim: int) -> bool:
        """Tell whether the risks are independent."""
        return isinstance(self._factor(dim), NoFactor)

    def _factor(self, dim: int) -> Factor | None:
        """Return the common factor given which the risks are independent, if there is one."""
        return None

    def _is_increasing(self, dim: int) -> bool:
        """Tell whether the copula is known to be conditionally increasing.

        A sum then keeps the convex order of its risks (Müller and Scarsini, 2001).
        """
        return False

    def _reflected(self) -> "tuple[Copula, bool]":
        """Return the copula that is cheap to evaluate, and whether it is that of 1 - U."""
        return self, False

    def _in_order(self, names: tuple[Any, ...]) -> "Copula":
        """Return the copula for risks of these names, if it has labels of its own."""
        return self

    def _check_dim(self, dim: int) -> None:
        if self.dim not in (None, dim):
            raise ValueError(f"{self!r:.80} joins exactly {self.dim} risks, not {dim}")

    def cdf(self, u: ArrayLike) -> Any:
        """Return C(u).

        Parameters
        ----------
        u : array_like
            Levels in [0, 1]. The last axis runs over the risks.

        Examples
        --------
        >>> from pwl_numba import copulas
        >>> copulas.Independence().cdf([[0.5, 0.5], [1, 0.3]])
        array([0.25, 0.3 ])
        """
        levels = checks.as_levels(u, "u")
        if levels.ndim == 0 or levels.shape[-1] < 2:
            raise ValueError(
                f"u needs two or more risks along its last axis, not shape {levels.shape}"
            )
        dim = levels.shape[-1]
        self._check_dim(dim)
        columns = levels.reshape(-1, dim).T
        upper = columns.min(axis=0)
        inside = (upper > 0) & ((columns < 1).sum(axis=0) > 1)
        lower = np.maximum(1 - (1 - columns[:, inside]).sum(axis=0), 0)
        with np.errstate(all="ignore"):
            upper[inside] = np.clip(self._cdf(columns[:, inside]), lower, upper[inside])
        return upper.reshape(levels.shape[:-1]) if levels.ndim > 1 else float(upper[0])

    def rvs(self, size: Any = None, dim: int | None = None, random_state: Any = None) -> Floats:
        """Draw random points, with the risks along the last axis.

        Parameters
        ----------
        size : int or tuple of int, optional
            How many points; by default one.
        dim : int, optional
            The number of risks; by default the copula's own, or 2.
        random_state : int, Generator or RandomState, optional
            The seed or source of randomness.

        Examples
        --------
        >>> from pwl_numba import copulas
        >>> copulas.Gumbel(2).rvs(100, 3, random_state=0).shape
        (100, 3)
        """
        shape = checks.as_shape(size)
        dim = (self.dim or 2) if dim is None else checks.as_count(dim, "dim", 2)
        self._check_dim(dim)
        tails = self._random_tails(math.prod(shape), dim, checks.as_generator(random_state), False)
        return tails.T.reshape(*shape, dim)

    def _random_tails(
        self, size: int, dim: int, generator: np.random.Generator, upper: bool
    ) -> Floats:
        w = np.maximum(generator.random((self._inputs(dim), size)), 2.0**-53)
        with np.errstate(all="ignore"):
            return np.clip(self._draw(w, 1 - w, dim, upper).tails, 1e-300, 1 - 2.0**-53)


def as_copula(copula: Any, names: tuple[Any, ...], is_named: bool) -> Copula:
    """Return a user's copula for some risks, with a labelled matrix in the order of their names."""
    if not isinstance(copula, Copula):
        raise TypeError(
            f"copula must be one of pwl_numba.copulas, such as Clayton(1.2), not {copula!r:.60}"
        )
    copula._check_dim(len(names))
    return copula._in_order(names) if is_named else copula


def as_tau(tau: float, low: float, high: float, name: str) -> float:
    """Return a Kendall's tau in [low, high)."""
    tau = checks.as_number(tau, "tau")
    if not low <= tau < high:
        raise ValueError(f"{name} reaches tau from {low:.4g} to below {high:.4g}, not {tau:g}")
    return tau
