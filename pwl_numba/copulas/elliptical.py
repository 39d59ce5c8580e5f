"""The Gaussian and Student t copulas."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from pwl_numba.copulas.base import Copula, Draw, NormalForm
from pwl_numba.copulas.factors import Factor, normal_factor
from pwl_numba.copulas.labels import (
    LabelledArray,
    LabelledRows,
    Labels,
    order_of,
    split_labels,
)
from pwl_numba.copulas.special import log_gamma_quantile, normal, t_cdf, t_ppf
from pwl_numba.core import checks
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.core.sobol import sobol_engine

_FLOOR = 1e-13  # on eigenvalues, so that a singular matrix can be factorised
_NODES = {1: 161, 2: 81, 3: 41}  # of the tanh-sinh rule, by the number of axes


@functools.lru_cache(maxsize=8)
def _cube_rule(axes: int) -> tuple[Floats, Floats]:
    """Return fixed nodes and weights on the unit cube: tanh-sinh, or Sobol points if it is big."""
    if axes not in _NODES:
        nodes = sobol_engine(axes, 0).random_base2(16).T + 2.0**-31
        return nodes, np.full(1 << 16, 2.0**-16)
    t = np.linspace(-3, 3, _NODES[axes])
    line = special.expit(np.pi * np.sinh(t))
    weights = np.cosh(t) * line * line[::-1]
    index = np.indices((t.size,) * axes).reshape(axes, -1)
    return line[index], (weights / weights.sum())[index].prod(axis=0)


def _orthant(u: Floats, corr: Floats, df: float) -> Floats:
    """Integrate one risk after another, the most constrained first (Genz and Bretz, 2009)."""
    dim = len(u)
    nodes, weights = _cube_rule(dim - 1)
    order = np.argsort(u.T, axis=1)
    levels = np.take_along_axis(u.T, order, axis=1)
    factor = np.linalg.cholesky(corr[order[:, :, None], order[:, None, :]] + _FLOOR * np.eye(dim))
    limits = t_ppf(levels, df)
    share = product = levels[:, :1]
    drawn: list[Floats] = []
    squares: Any = 0.0
    scale: Any = 1.0
    for i in range(1, dim):
        level = np.clip(nodes[i - 1] * share, 1e-100, 1 - 2.0**-53)
        drawn.append(np.clip(scale * t_ppf(level, df + i - 1), -1e150, 1e150))
        squares = squares + drawn[-1] ** 2
        scale = 1.0 if df == math.inf else np.sqrt((df + squares) / (df + i))
        centre = sum(factor[:, i, j, None] * drawn[j] for j in range(i))
        share = t_cdf((limits[:, i, None] - centre) / (factor[:, i, i, None] * scale), df + i)
        product = product * share
    return (product * weights).sum(axis=1)


def _as_correlation(corr: Any) -> Any:
    matrix = checks.as_floats(corr, "corr")
    checks.require_finite(matrix, "corr")
    kind = np.asarray(corr).dtype
    noise = max(8 * float(np.finfo(kind).eps), 1e-12) if kind.kind == "f" else 1e-12
    if np.abs(matrix).max(initial=0) > 1 + noise:
        raise ValueError("corr has an entry outside [-1, 1]; pass correlations, not covariances")
    if matrix.ndim == 0:
        return float(np.clip(matrix, -1, 1))
    if matrix.ndim != 2 or not 2 <= len(matrix) == matrix.shape[1]:
        raise ValueError(f"corr must be one number or a square matrix, not of shape {matrix.shape}")
    if np.abs(matrix - matrix.T).max() > noise or np.abs(matrix.diagonal() - 1).max() > noise:
        raise ValueError("corr must be symmetric, with ones on its diagonal")
    identity = np.eye(len(matrix), dtype=bool)
    matrix = np.where(identity, 1.0, np.clip((matrix + matrix.T) / 2, -1, 1))
    least = float(np.linalg.eigvalsh(matrix)[0])
    if least < -noise * len(matrix):
        raise ValueError(
            f"corr is not positive semidefinite: its smallest eigenvalue is {least:.3g}, so no "
            "risks can have these correlations; multiply those off the diagonal by "
            f"{math.floor(1e4 / (1 - least)) / 1e4:g} or less, or repair it with "
            "copulas.nearest_correlation"
        )
    if least < -_FLOOR / 2:  # a singular matrix, pushed over the edge by rounding
        matrix = np.where(identity, 1.0, matrix / (1 - least))
    return tuple(map(tuple, matrix.tolist()))


@dataclass(frozen=True)
class Elliptical(Copula):
    """What the two families share."""

    corr: Any
    _cheap_cdf = False
    _symmetric = True

    def __post_init__(self) -> None:
        matrix, labels = split_labels(self.corr, "corr")
        self.__setstate__({"corr": _as_correlation(matrix), "_labels": labels})

    def __getstate__(self) -> dict[str, Any]:
        plain = {"corr": tuple(self.corr), "_labels": self.labels} if self.labels else {}
        return vars(self) | plain

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if labels := vars(self).pop("_labels", ()):
            vars(self)["corr"] = LabelledRows(self.corr, labels)

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"labels": self.labels}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> Any:
        labels, corr = tuple(arguments.pop("labels")), arguments.pop("corr")
        if labels and not len(set(labels)) == len(labels) == len(corr):
            raise ValueError("corr needs a label of its own for each row")
        return cls(LabelledRows(corr, labels) if labels else corr, **arguments)

    @property
    def labels(self) -> Labels:
        """The labels of the correlation matrix; empty if it has none."""
        return getattr(self.corr, "labels", ())

    def _in_order(self, names: Labels) -> Copula:
        if not self.labels or (order := order_of(names, self.labels)) is None:
            return self
        matrix = np.array(self.corr)[np.ix_(order, order)]
        return replace(self, corr=LabelledArray.of(matrix, names))

    @property
    def _df(self) -> float:
        return math.inf

    @property
    def dim(self) -> int | None:
        """The size of the correlation matrix, or None if one number serves all pairs."""
        return None if isinstance(self.corr, float) else len(self.corr)

    @classmethod
    def from_kendall_tau(cls, tau: Any, *args: Any, **kwargs: Any) -> Self:
        """Return the copula with the given tau, a number or a matrix; `StudentT` also needs `df`.

        Examples
        --------
        >>> from pwl_numba import copulas
        >>> round(copulas.StudentT.from_kendall_tau(1 / 3, df=4).corr, 12)
        0.5
        """
        tau, labels = split_labels(tau, "tau")
        values = checks.as_floats(tau, "tau")
        if not (np.abs(values) <= 1).all():
            raise ValueError("tau must lie in [-1, 1]")
        corr = np.sin(np.pi / 2 * values)
        return cls(LabelledArray.of(corr, labels) if labels else corr, *args, **kwargs)

    def _check_dim(self, dim: int) -> None:
        super()._check_dim(dim)
        if self.dim is None and self.corr < -1 / (dim - 1):
            raise ValueError(
                f"corr must be at least {-1 / (dim - 1):.4g} for all pairs of {dim} risks"
            )

    def _matrix(self, dim: int) -> Floats:
        return np.array(self.corr) if self.dim else np.where(np.eye(dim), 1.0, self.corr)

    def _normal_form(self, dim: int) -> NormalForm:
        return NormalForm(self._matrix(dim), self._df)

    def _cdf(self, u: Floats) -> Floats:
        corr, excess = self._matrix(len(u)), np.zeros(u.shape[1])
        if len(u) == 2:
            # The integrand is steep where a level passes 1/2 or mirrors the other. Neither happens
            # while u + v <= 1, and the symmetry of U and 1 - U moves every point there.
            excess = np.maximum(u[0] + u[1] - 1, 0)
            u = np.where(excess > 0, 1 - u, u)
        step = max(1, (1 << 18) // _cube_rule(len(u) - 1)[1].size)
        parts = [_orthant(u[:, k : k + step], corr, self._df) for k in range(0, u.shape[1], step)]
        return excess + np.concatenate([np.empty(0), *parts])

    def _inputs(self, dim: int) -> int:
        return self._factors - 1 + dim

    def _draw(self, w: Floats, rest: Floats, dim: int, upper: bool) -> Draw:
        df, first = self._df, self._factors - 1
        values, vectors = np.linalg.eigh(self._matrix(dim))
        roots, vectors = np.sqrt(np.maximum(values[::-1], _FLOOR)), vectors[:, ::-1]
        inputs = normal(w[first:], rest[first:]) * (-1 if upper else 1)
        z = np.einsum("ij,jn->in", vectors * roots, inputs)
        precision = np.square(vectors / roots).sum(axis=1)
        centre = z - np.einsum("ij,jn->in", vectors / roots / precision[:, None], inputs)
        radius: Any = 1.0
        if df < math.inf:
            radius = np.exp(np.maximum(log_gamma_quantile(df / 2, w[0], rest[0]), -600) / 2)
            radius *= math.sqrt(2 / df)

        def conditional(i: int, q: Floats) -> Floats:
            return special.ndtr((t_ppf(q, df) * radius - centre[i]) * precision[i] ** 0.5)

        return Draw(t_cdf(z / radius, df), conditional)

    def kendall_tau(self) -> Any:
        """Return 2 arcsin(corr) / pi. A matrix keeps its labels."""
        tau = np.arcsin(np.clip(self.corr, -1, 1)) * (2 / np.pi)
        if self.labels:
            return LabelledArray.of(tau, self.labels)
        return tau if self.dim else float(tau)


@public("pwl_numba.copulas")
@dataclass(frozen=True)
class Gaussian(Elliptical):
    """The copula of a multivariate normal distribution.

    `cdf` uses fixed nodes, so it repeats exactly. It is good to about 1e-9 for up to four risks
    that are not nearly collinear, and to about 1e-5 for more.

    Parameters
    ----------
    corr : float or array_like
        A correlation matrix, or one correlation for all pairs. The labels of a data frame, an
        Arrow table or a mapping of columns are matched to the names of a `RiskSum`'s marginals.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> round(copulas.Gaussian(0.5).cdf([0.5, 0.5, 0.5]), 9)
    0.25
    """

    _factors = 1

    def _factor(self, dim: int) -> Factor | None:
        return normal_factor(self._matrix(dim))

    def _is_increasing(self, dim: int) -> bool:
        matrix = self._matrix(dim)
        if np.linalg.eigvalsh(matrix)[0] < 1e-9:
            return bool((matrix == 1).all())
        inverse = np.linalg.inv(matrix)
        return bool((inverse[~np.eye(dim, dtype=bool)] <= 1e-13 * inverse.max()).all())


@public("pwl_numba.copulas")
@dataclass(frozen=True)
class StudentT(Elliptical):
    """The copula of a multivariate t distribution, under which extremes come together.

    Parameters
    ----------
    corr : float or array_like
        As for `Gaussian`, whose note on `cdf` applies too. With `df` below 1 and more than two
        risks, `cdf` is good to about 3e-4 only.
    df : float
        The degrees of freedom, at least 0.2.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> round(copulas.StudentT(0.5, 4).cdf([0.5, 0.5]), 9)
    0.333333333
    """

    df: float
    _factors = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["df"] = checks.as_number(self.df, "df")
        if self.df < 0.2:
            raise ValueError(f"df must be at least 0.2, not {self.df:g}; quantiles overflow below")

    @property
    def _df(self) -> float:
        return self.df
