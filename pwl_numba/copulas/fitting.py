"""Fit copulas to the ranks of a table."""

import functools
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from pwl_numba.copulas.archimedean import AliMikhailHaq, Clayton, Frank, Gumbel, Joe
from pwl_numba.copulas.base import Copula
from pwl_numba.copulas.comparison import Comparison, Fitted
from pwl_numba.copulas.elliptical import Gaussian, StudentT
from pwl_numba.copulas.labels import LabelledArray
from pwl_numba.copulas.likelihood import Counts, binned, pooled
from pwl_numba.copulas.nearest import nearest_correlation
from pwl_numba.copulas.ranks import ranked_columns, taus
from pwl_numba.copulas.simple import Independence, Survival
from pwl_numba.core import accuracy
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import parallel_map

LEAST_ROWS, MOST_COLUMNS = 10, 200
_MOST_PAIRS = 45  # that enter the likelihood; a matrix is still fitted to every pair
_ARCHIMEDEAN = {family.__name__: family for family in (Clayton, Gumbel, Frank, Joe, AliMikhailHaq)}
FAMILIES = (
    "Independence",
    "Gaussian",
    "StudentT",
    *_ARCHIMEDEAN,
    *(f"Survival {k}" for k in _ARCHIMEDEAN),
)
_LARGEST_THETA, _DF = 200.0, (1.0, 200.0)
_FEW_TIES = (
    0.002  # the share of tied pairs of rows up to which Kendall's tau is as good as unbiased
)
_FEW_VALUES = 30  # off a column's commonest value
#: A family cannot reach the data if its Kendall's tau misses by this, and by three standard errors.
_TAU_MISS = 0.05
#: Two families nearly tie if their scores differ by less than this: a Bayes factor of 20.
_NEAR_TIE = 3.0
_TAIL = 0.005  # the worst year in 200, in which tails are compared
_TAIL_RATIO = 2.0  # two tails differ if one joint chance is so many times the other
_LEAST_CHANCE = 0.1  # and the larger chance is at least this


def _best(
    function: Callable[[float], float], low: float, high: float, step: float
) -> tuple[float, float]:
    """Return where a function is greatest, and its value there."""
    found = optimize.minimize_scalar(
        lambda x: -function(x), bounds=(low, high), method="bounded", options={"xatol": step}
    )
    return float(found.x), -float(found.fun)


def _archimedean_family(name: str) -> Any:
    """Return the class behind a family or its survival form; None if it is not Archimedean."""
    return _ARCHIMEDEAN.get(name.removeprefix("Survival "))


class _Data:
    """A table's ranks, and each family's fit to them."""

    def __init__(self, table: Any) -> None:
        self.columns, self.labels = ranked_columns(table)
        self.dim, self.size = len(self.columns), self.columns[0].order.size
        if self.size < LEAST_ROWS or self.dim > MOST_COLUMNS:
            raise ValueError(
                f"table must have at least {LEAST_ROWS} rows and at most {MOST_COLUMNS} columns, "
                f"not {self.size:,} and {self.dim:,}"
            )
        for name, column in zip(self.labels or range(self.dim), self.columns, strict=True):
            if (others := self.size - np.diff(column.ends).max()) < min(_FEW_VALUES, self.size / 2):
                accuracy.warn(
                    f"column {name!r} has the same value in all but {others} rows, which say "
                    "little about its dependence; the fit is unreliable for it"
                )
        self._all = list(itertools.combinations(range(self.dim), 2))
        chosen = np.random.default_rng(0).permutation(len(self._all))[:_MOST_PAIRS]
        self.pairs = [self._all[k] for k in np.sort(chosen)]
        #: Makes each column count once, however many pairs it is in.
        self.scale = min(self.dim / 2 / len(self.pairs), 1.0)

    @cached_property
    def _binned(self) -> list[Any]:
        return parallel_map(binned, self.columns)

    def _counts(self, pair: tuple[int, int]) -> Counts:
        return Counts.of(*(self._binned[k] for k in pair))

    @cached_property
    def counts(self) -> list[Counts]:
        """The counts of the pairs that enter the likelihood."""
        return list(map(self._counts, self.pairs))

    @cached_property
    def _from_tau(self) -> Floats:
        return np.sin(np.pi / 2 * taus(self.columns))

    def _matrix(self, df: float, start: Floats | None = None) -> Floats:
        """Return correlations from Kendall's tau, or by likelihood for pairs with many ties."""
        tied, matrix = [c.untied < 1 - _FEW_TIES for c in self.columns], self._from_tau.copy()

        def one(pair: tuple[int, int]) -> None:
            counts, near = (
                self._counts(pair),
                0.0 if start is None else math.atanh(start[pair] * 0.9999),
            )
            reach = 3.5 if start is None else 0.7
            z = _best(
                lambda z: counts.elliptical(math.tanh(z), df), near - reach, near + reach, 1e-3
            )[0]
            matrix[pair] = matrix[pair[::-1]] = math.tanh(z)

        parallel_map(one, [(a, b) for a, b in self._all if tied[a] or tied[b]])
        return nearest_correlation(matrix, 1e-8)

    @cached_property
    def _normal_matrix(self) -> Floats:
        return self._matrix(math.inf)

    def _elliptical(self, matrix: Floats, df: float) -> float:
        both = list(zip(self.pairs, self.counts, strict=True))
        return math.fsum(parallel_map(lambda each: each[1].elliptical(matrix[each[0]], df), both))

    def _at_log_df(self, matrix: Floats, log_df: float) -> float:
        return self._elliptical(matrix, math.exp(log_df))

    def _named(self, matrix: Floats) -> Any:
        return LabelledArray.of(matrix, self.labels) if self.labels else matrix

    def gaussian(self) -> Gaussian:
        """Return the Gaussian copula, for which no likelihood is needed."""
        return Gaussian(self._named(self._normal_matrix))

    def _student(self) -> tuple[Copula, float]:
        matrix = self._normal_matrix
        for _ in range(4):  # with ties, the matrix depends on the degrees of freedom
            gain = functools.partial(self._at_log_df, matrix)
            log_df = _best(gain, math.log(_DF[0]), math.log(_DF[1]), 0.01)[0]
            matrix, previous = self._matrix(df := math.exp(log_df), matrix), matrix
            if np.abs(matrix - previous).max() < 0.3 / math.sqrt(self.size):
                break
        return StudentT(self._named(matrix), df), self._elliptical(matrix, df)

    def _archimedean(self, name: str) -> tuple[Copula, float]:
        family, counts = _archimedean_family(name), pooled(self.counts)
        low, high = self._theta_range(family)

        def member(x: float) -> Copula:
            copula = family(float(np.clip(math.sinh(x), low, high)))
            return Survival(copula) if " " in name else copula

        x, gain = _best(
            lambda x: math.fsum(c.under(member(x)) for c in counts),
            math.asinh(low),
            math.asinh(high),
            1e-4,
        )
        return member(x), gain

    def fitted(self, name: str) -> Fitted:
        """Return a family's best member."""
        copula: Copula = Independence()
        gain, free = 0.0, 0.0
        if name == "Gaussian":
            copula, gain, free = (
                self.gaussian(),
                self._elliptical(self._normal_matrix, math.inf),
                self.scale * len(self.pairs),
            )
        elif name == "StudentT":
            (copula, gain), free = self._student(), self.scale * len(self.pairs) + 1
        elif name != "Independence":
            (copula, gain), free = self._archimedean(name), 1
        return Fitted(
            name, copula, self.scale * gain, self.scale * gain - free * math.log(self.size) / 2
        )

    def warn_if_out_of_reach(self, name: str) -> None:
        """Warn if no member of a family has the data's mean Kendall's tau."""
        if family := _archimedean_family(name):
            least, most = (family(theta).kendall_tau() for theta in self._theta_range(family))
        elif name == "Independence":
            least = most = 0.0
        else:
            return
        tau = float(np.mean([taus([self.columns[k] for k in pair])[0, 1] for pair in self.pairs]))
        standard_error = 2 / 3 / math.sqrt(self.size)  # under independence, where it is largest
        if max(least - tau, tau - most) > max(_TAU_MISS, 3 * standard_error):
            accuracy.warn(
                f"the family {name} cannot reach the data: Kendall's tau is {tau:.2f}, but its own "
                f"runs only from {least:.2f} to {most:.2f}. See copulas.compare for other families"
            )

    def _theta_range(self, family: Any) -> Floats:
        """Return the parameters that are searched. Only a pair can depend negatively."""
        return np.clip(family._range, -_LARGEST_THETA * (self.dim == 2), _LARGEST_THETA)

    def leans_up(self) -> bool:
        """Tell whether three columns are more often all high than all low, as under Frank's.

        Pairs cannot tell that copula from its survival form.
        """
        u = np.array([(c.ends[1:] + c.ends[:-1])[c.numbers] / self.size - 1 for c in self.columns])
        first, second, third = u.sum(axis=0), np.square(u).sum(axis=0), (u**3).sum(axis=0)
        return bool(np.mean(first**3 - 3 * first * second + 2 * third) >= 0)


def _family(family: Any) -> str:
    """Return the name of a family that is given as a class or in any spelling."""
    text = family.__name__ if isinstance(family, type) else family
    key = re.sub("[^a-z]", "", text.lower()) if isinstance(text, str) else None
    known = {name.replace(" ", "").lower(): name for name in FAMILIES}
    known |= {"t": "StudentT", "normal": "Gaussian", "amh": "AliMikhailHaq"}
    known |= {f"survival{k}": known[k] for k in ("gaussian", "studentt")}  # they are their own
    if key not in known:
        raise ValueError(
            f"family must be a class of copulas, or one of {', '.join(map(repr, FAMILIES))}; "
            f"not {family!r:.60}"
        )
    return known[key]


def compare(table: Any) -> Comparison:
    """Fit every family to a table, and rank them. See `fit`.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> found = copulas.compare(copulas.Clayton(2).rvs(5000, 3, random_state=0))
    >>> found.to_frame().index[0], round(found.best.theta)
    ('Clayton', 2)
    """
    data = _Data(table)
    twin = "Survival Frank" if data.dim == 2 or data.leans_up() else "Frank"
    fits = [data.fitted(name) for name in FAMILIES if name != twin]
    return Comparison(sorted(fits, key=lambda each: -each.score), data.counts, data.pairs)


def _warn_of_near_tie(comparison: Comparison) -> None:
    """Warn if the data hardly prefer the best family to one that has another upper tail."""
    best, *others = comparison._fits
    level = np.array([1 - _TAIL])
    rivals = [each for each in others if best.score - each.score < _NEAR_TIE]
    own = float(comparison._in_tail_together(best.copula, level)[0]) if rivals else 0.0
    for rival in rivals:
        theirs = float(comparison._in_tail_together(rival.copula, level)[0])
        if max(own, theirs) > max(_TAIL_RATIO * min(own, theirs), _LEAST_CHANCE):
            accuracy.warn(
                f"{best.family} and {rival.family} fit almost equally well, but their tails "
                f"differ. When one line has a 1-in-{1 / _TAIL:.0f} year, the chance that a second "
                f"does too is {own:.1%} under the first and {theirs:.1%} under the other. See "
                "copulas.compare, and pass the family that you choose"
            )
            return


def fit(table: Any, family: Any = None) -> Copula:
    """Fit a copula to the ranks of a table's columns.

    The likelihood is that of pairs of columns. It takes tied values as they are, so lines that are
    mostly zero cause no bias. A matrix keeps the columns' names. `compare` shows all the families.

    Parameters
    ----------
    table : 2-D array_like, mapping, Arrow table, pandas, polars or Dask data frame, or path
        A row for each of at least 10 equally likely years, and from 2 to 200 lines. It is read as
        `compress_joint` reads it, but into memory.
    family : class or str, optional
        Such as ``Gumbel``, "StudentT" or "Survival Clayton". By default the family with the best
        pseudo-likelihood, after Schwarz's penalty for its parameters.

    Warns
    -----
    AccuracyWarning
        If the family cannot reach the data's dependence. Or if no family is given, and one with a
        quite different upper tail fits almost as well as the best.

    Examples
    --------
    >>> from pwl_numba import copulas
    >>> table = copulas.Gumbel(2).rvs(5000, 3, random_state=0)
    >>> round(copulas.fit(table).theta, 1)
    2.0
    >>> round(copulas.fit(table, copulas.Gaussian).corr[0][1], 1)
    0.7
    """
    if family is None:
        comparison = compare(table)
        _warn_of_near_tie(comparison)
        return comparison.best
    name, data = _family(family), _Data(table)
    data.warn_if_out_of_reach(name)
    return data.gaussian() if name == "Gaussian" else data.fitted(name).copula
