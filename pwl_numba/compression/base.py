"""What both compressors do alike."""

import contextlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.compression.bins import SMALL
from pwl_numba.compression.columns import Tallier, batches, by_rows, gathered
from pwl_numba.compression.distributed import summarise, summarise_columns
from pwl_numba.compression.summary import Summary
from pwl_numba.core.checks import prefixed
from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import parallel_map
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.proofs.certificate import Certificate
from pwl_numba.samples.lazy_table import LazyTable
from pwl_numba.samples.pairing import is_dask
from pwl_numba.samples.reader import Columns, read_table
from pwl_numba.samples.sample import Sample, as_sample
from pwl_numba.samples.table import matrix_by_rows

#: The points x and y, and a proven bound on their error.
Fit = tuple[Floats, Floats, float]

METHODS = ("fast", "paper", "minimal")


def point_mass(value: float, certificate: Certificate) -> PiecewiseLinear:
    """Return the compressed form of a constant sample."""
    return PiecewiseLinear._trusted(np.array([value, value]), np.array([0.0, 1.0]), certificate)


def counted(dist: PiecewiseLinear, draws: float) -> PiecewiseLinear:
    """Note, on a result that was just made, how many independent draws it stands for."""
    vars(dist.certificate)["observations"] = float(draws)
    return dist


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

    @property
    def _tallier(self) -> Tallier | None:
        """What makes the tally that `_compress_sample` starts from, if it can be given one."""
        return None

    def _compress_together(
        self, samples: Iterable[tuple[Any, Sample]]
    ) -> dict[Any, PiecewiseLinear]:
        """Do `_compress_sample` on those samples for which that is quicker in company.

        A kernel that takes several keeps threads from queueing for the GIL.
        """
        return {}

    def _require_streaming(self) -> None:
        if self.method == "paper":
            raise ValueError("method='paper' needs the whole sample in memory; use method='fast'")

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
            checked = as_sample(sample, weights, nan_policy, screen=False)
            return counted(self._compress_sample(checked), checked.draws)
        self._require_streaming()
        if is_dask(sample):
            sample = summarise(sample, weights, nan_policy, self._new_summary().accuracy)
        elif weights is not None:
            raise TypeError("a Summary takes its weights in update, not in compress")
        if not sample.size:
            raise ValueError("sample is empty; pass at least one value")
        return counted(self._compress_summary(sample), sample._draws)

    def compress_columns(
        self, table: Any, *, weights: Any = None, nan_policy: str = "raise"
    ) -> dict[Any, PiecewiseLinear]:
        """Compress each column of a table, on all cores.

        Parameters
        ----------
        table : 2-D array_like, mapping, Arrow table, pandas, polars or Dask data frame, or path
            A mapping's columns may differ in length. A Dask collection, or the path of Parquet
            files, is reduced to a `Summary` of each column in one pass. A stored index and the keys
            of partitions are left out.
        weights : array_like or str, optional
            A weight for each row, or the name of the column that holds them.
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
        source = read_table(table, weights, together=False, drops_keys=False)
        if isinstance(source, LazyTable):
            self._require_streaming()
            accuracy = self._new_summary().accuracy
            source = Columns(summarise_columns(source, nan_policy, accuracy), None)
        return self._compress_columns(table, *source, nan_policy)

    def _compress_columns(
        self, table: Any, columns: Mapping[Any, Any], weights: Any, nan_policy: str
    ) -> dict[Any, PiecewiseLinear]:
        """Compress columns that were read from a table, whose layout in memory may help."""

        def one(name: Any, column: Any) -> PiecewiseLinear:
            with prefixed(f"column {name!r}: "):
                if isinstance(column, Sample):
                    return counted(self._compress_sample(column), column.draws)
                return self.compress(column, weights=weights, nan_policy=nan_policy)

        matrix = matrix_by_rows(table, columns)
        if matrix is not None and len(matrix) >= SMALL and nan_policy == "raise":
            groups = by_rows(matrix, columns, weights, self._tallier)
            done = (parallel_map(lambda k: (k[0], one(*k)), list(g.items())) for g in groups)
            return dict(itertools.chain.from_iterable(done))

        def several(names: list[Any]) -> dict[Any, PiecewiseLinear]:
            if len(names) == 1:
                return {names[0]: one(names[0], columns[names[0]])}
            batch, done = dict(zip(names, gathered(matrix, columns, names), strict=True)), {}
            read = partial(as_sample, weights=weights, nan_policy=nan_policy, screen=False)
            with contextlib.suppress(TypeError, ValueError):  # `one` will name the column
                done = self._compress_together((name, read(batch[name])) for name in names)
            return done | {name: one(name, batch[name]) for name in names if name not in done}

        parts = parallel_map(several, batches(columns))
        found = {name: dist for part in parts for name, dist in part.items()}
        return {name: found[name] for name in columns}
