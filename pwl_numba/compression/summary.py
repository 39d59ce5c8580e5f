"""A mergeable summary of a sample that does not fit in memory."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.compression.bins import ATOM_SHARE, Bins, bin_sample
from pwl_numba.compression.compaction import compact, in_order, thinned
from pwl_numba.core.checks import as_fraction
from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.samples.bin_table import WEIGHT
from pwl_numba.samples.sample import LEAST_WEIGHT, as_sample

_PENDING_ROWS = 60_000
_PENDING_TABLES = 4096


@public()
class Summary:
    """Bins that bracket a sample, filled chunk by chunk and merged in any order.

    Pass it to a compressor: the certificate then holds against the whole sample, unseen. A summary
    is picklable. Its memory is bounded: about 30 MB at the default accuracy, and 200 MB at the
    finest. Do not change one from two threads at once; give each its own and merge them.

    Parameters
    ----------
    accuracy : float
        The TVaR accuracy that it should be able to certify. The Wasserstein distance that it can
        certify is roughly ``sqrt(accuracy) / 10`` standard deviations.

    Examples
    --------
    >>> import numpy as np
    >>> import pwl_numba as pwl
    >>> summary = pwl.Summary()
    >>> for seed in range(5):
    ...     summary.update(np.random.default_rng(seed).lognormal(size=100_000))
    >>> certificate = pwl.compress(summary).certificate
    >>> certificate.sample_size, certificate.achieved <= 1e-3
    (500000, True)
    """

    def __init__(self, accuracy: float = 1e-3) -> None:
        self._accuracy = as_fraction(accuracy, "accuracy")
        self._tables: list[Floats] = []  # never changed in place, so summaries can share them
        self._pending = self._size = 0
        self._depth, self._pivots = 0.0, (math.inf, -math.inf)
        self._weight = self._norm = 0.0  # the sum of the weights, and their Euclidean norm
        self._whole = True
        self._atoms: Floats = np.empty(0)

    @property
    def accuracy(self) -> float:
        """The accuracy that it was built for."""
        return self._accuracy

    @property
    def size(self) -> int:
        """The number of values seen, without omitted ones and those of zero weight."""
        return self._size

    @property
    def _observations(self) -> float:
        return self._weight if self._whole else self._size

    @property
    def _effective_size(self) -> float:
        return self._weight if self._whole else (self._weight / self._norm) ** 2

    @property
    def _draws(self) -> float:
        """See `Sample.draws`. Only equal weights have the size as their effective size."""
        if self._whole:
            return self._weight
        return self._size * math.isclose(self._effective_size, self._size, rel_tol=1e-9)

    def update(
        self, chunk: ArrayLike, weights: ArrayLike | None = None, *, nan_policy: str = "raise"
    ) -> None:
        """Add values, in place. After an error the summary is as it was.

        Parameters
        ----------
        chunk : array_like
            The values; it may be empty.
        weights : array_like, optional
            A non-negative weight for each, in one unit for all chunks; 1 by default.
        nan_policy : {"raise", "omit"}
            What to do with missing values.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> summary = pwl.Summary()
        >>> summary.update([1, 2], weights=[3, 1])
        >>> pwl.compress(summary).mean()
        1.25
        """
        sample = as_sample(chunk, weights, nan_policy, name="chunk", screen=False, allow_empty=True)
        if not sample.values.size:
            return
        bins = bin_sample(sample, 0.6 * self._accuracy, np.empty(0), self._atoms)
        bins = thinned(bins, self._accuracy)
        part = Summary(self._accuracy)
        bins.table[:, WEIGHT] = np.maximum(np.ldexp(bins.weight, sample.exponent), LEAST_WEIGHT)
        part._tables, part._size, part._weight = (
            [bins.table],
            sample.values.size,
            float(bins.weight.sum()),
        )
        part._pending, part._depth, part._pivots = len(bins.table), bins.depth, bins.pivots
        part._norm, part._whole = math.sqrt(part._size), sample.whole
        if sample.weights.size:
            part._norm = math.ldexp(math.sqrt(np.square(sample.weights).sum()), sample.exponent)
        self.merge(part)

    def merge(self, other: "Summary") -> None:
        """Add another summary's values, in place. The other is left unchanged.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> first, second = pwl.Summary(), pwl.Summary()
        >>> second.update([1, 2, 3])
        >>> first.merge(second)
        >>> first.size
        3
        """
        if not isinstance(other, Summary):
            raise TypeError(
                f"other must be a Summary, not {type(other).__name__}; add values with update"
            )
        self._tables = self._tables + other._tables
        self._pending += sum(map(len, other._tables))
        self._size, self._weight = self._size + other._size, self._weight + other._weight
        self._norm, self._whole = math.hypot(self._norm, other._norm), self._whole and other._whole
        self._depth = max(self._depth, other._depth)
        self._pivots = (
            min(self._pivots[0], other._pivots[0]),
            max(self._pivots[1], other._pivots[1]),
        )
        if (
            self._pending > max(_PENDING_ROWS, len(self._tables[0]) if self._tables else 0)
            or len(self._tables) > _PENDING_TABLES
        ):
            bins = self._bins()
            self._tables, self._pending, self._depth = [bins.table], 0, bins.depth
            self._atoms = bins.low[(bins.low == bins.high) & (bins.mass > ATOM_SHARE / 2)]

    def _bins(self) -> Bins:
        bins = Bins(in_order(np.concatenate(self._tables)), self._depth, self._pivots)
        return compact(bins, self._accuracy) if self._pending else bins

    def __getstate__(self) -> dict[str, Any]:
        if not self._pending:
            return vars(self).copy()
        bins = self._bins()
        return {**vars(self), "_tables": [bins.table], "_pending": 0, "_depth": bins.depth}

    def __repr__(self) -> str:
        return f"Summary(accuracy={self._accuracy:g}, {self._size:,} values)"
