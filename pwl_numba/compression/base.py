"""What both compressors do alike."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.compression.distributed import summarise
from pwl_numba.compression.summary import Summary
from pwl_numba.core.checks import as_floats
from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import parallel_map
from pwl_numba.distributions.certificate import Certificate
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.samples.pairing import is_dask
from pwl_numba.samples.sample import Sample, as_sample

#: The points x and y, and a proven bound on their error.
Fit = tuple[Floats, Floats, float]

METHODS = ("fast", "paper", "minimal")
_MANY_COLUMNS = 32


def point_mass(value: float, certificate: Certificate) -> PiecewiseLinear:
    """Return the compressed form of a constant sample."""
    return PiecewiseLinear._trusted(np.array([value, value]), np.array([0.0, 1.0]), certificate)


def smallest(fits: list[Fit], accuracy: float) -> Fit:
    """Return the first fit with fewest points among those that meet the accuracy, if any does."""
    return min(fits, key=lambda fit: (not fit[2] <= accuracy, fit[0].size))


class Compressor(ABC):
    """Turns samples into certified piecewise linear distributions."""

    method: str

    @abstractmethod
    def _compress_summary(self, summary: Summary) -> PiecewiseLinear:
        """Compress a summary that is not empty."""

    @abstractmethod
    def _new_summary(self) -> Summary:
        """Return an empty summary that is fine enough for this compressor."""

    @abstractmethod
    def _compress_sample(self, sample: Sample) -> PiecewiseLinear:
        """Compress a sample that has not been screened for NaN and infinity yet."""

    def _compress_column(self, sample: Sample) -> PiecewiseLinear:
        """Do `_compress_sample` for one of many columns, which repay more compiling."""
        return self._compress_sample(sample)

    def compress(
        self, sample: Any, *, weights: ArrayLike | None = None, nan_policy: str = "raise"
    ) -> PiecewiseLinear:
        """Compress one sample.

        Parameters
        ----------
        sample : array_like, Summary, or Dask array or series
            The values, in any order. They are left unchanged. A Dask collection is reduced to a
            `Summary` where it lives, and never gathered.
        weights : array_like, optional
            A non-negative weight for each value.
        nan_policy : {"raise", "omit"}
            What to do with NaN, masked and missing entries.

        Returns
        -------
        PiecewiseLinear
            With its `certificate`.

        Raises
        ------
        ValueError
            If the input is bad, or if floats cannot meet the accuracy.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.TVaRCompressor(0.01).compress([1, 2], weights=[3, 1]).mean()
        1.25
        """
        if not (isinstance(sample, Summary) or is_dask(sample)):
            if is_dask(weights):
                raise TypeError("weights is a Dask collection, so sample must be one too")
            return self._compress_sample(as_sample(sample, weights, nan_policy, screen=False))
        if self.method == "paper":
            raise ValueError("method='paper' needs the whole sample in memory; use method='fast'")
        if is_dask(sample):
            sample = summarise(sample, weights, nan_policy, self._new_summary().accuracy)
        elif weights is not None:
            raise TypeError("a Summary takes its weights in update, not in compress")
        if not sample.size:
            raise ValueError("sample is empty; pass at least one value")
        return self._compress_summary(sample)

    def compress_columns(
        self, table: Any, *, weights: ArrayLike | None = None, nan_policy: str = "raise"
    ) -> dict[Any, PiecewiseLinear]:
        """Compress each column of a table, on all cores.

        Parameters
        ----------
        table : 2-D array_like, mapping, Arrow table, or pandas, polars or Dask data frame
            A mapping's columns may differ in length.
        weights : array_like, optional
            A weight for each row.
        nan_policy : {"raise", "omit"}
            What to do with missing values, column by column.

        Returns
        -------
        dict
            By column name, or by position for an array.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> results = pwl.TVaRCompressor().compress_columns({"fire": [1, 3], "motor": [2, 4, 9]})
        >>> {name: round(dist.mean(), 9) for name, dist in results.items()}
        {'fire': 2.0, 'motor': 5.0}
        """
        columns = _columns(table)

        def compress(name: Any) -> PiecewiseLinear:
            column = columns[name]
            try:
                if len(columns) < _MANY_COLUMNS or isinstance(column, Summary) or is_dask(column):
                    return self.compress(column, weights=weights, nan_policy=nan_policy)
                return self._compress_column(as_sample(column, weights, nan_policy, screen=False))
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"column {name!r}: {error}") from error

        return dict(zip(columns, parallel_map(compress, list(columns)), strict=True))


def _columns(table: Any) -> Mapping[Any, Any]:
    if isinstance(table, Mapping):
        return table
    if callable(getattr(type(table), "collect", None)):
        raise TypeError(f"table is a lazy {type(table).__name__}; collect it with table.collect()")
    if hasattr(table, "columns"):
        names = list(table.column_names if hasattr(type(table), "column_names") else table.columns)
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"table has more than one column named {repeated[0]!r}; rename them")
        return {name: table[name] for name in names}
    array = table if isinstance(table, np.ndarray) or is_dask(table) else as_floats(table, "table")
    if array.ndim != 2:
        raise ValueError(f"table must be two-dimensional, not of shape {array.shape}; see compress")
    return dict(enumerate(np.asarray(array).T if isinstance(array, np.matrix) else array.T))
