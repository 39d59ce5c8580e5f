"""A table of bins that brackets a sample."""

import math
from collections.abc import Callable

import numpy as np

from pwl_numba.compression.bracket import Bracket, outer
from pwl_numba.core.cached import cached_property
from pwl_numba.core.checks import LARGEST
from pwl_numba.core.jit import Flags, Floats
from pwl_numba.distributions.distances.quantile import Envelope
from pwl_numba.samples import bin_table as kernels
from pwl_numba.samples import binning, sorting
from pwl_numba.samples.bin_table import EXCESS, HIGH, LOW, WEIGHT
from pwl_numba.samples.grid import filled_rows
from pwl_numba.samples.sample import Sample, screen_values

#: A value stays an atom if it holds more than this share of a sample of at least this size.
ATOM_SHARE = 0.005
ATOM_SAMPLE = 1000
#: Below this size a sample without weights is sorted, not binned.
SMALL = 20_000
FINEST_BINS = 1e-7  #: a sample is sorted for a finer accuracy too


def atom_share(observations: float) -> float:
    """Return the share of a sample above which a value must stay an atom."""
    return ATOM_SHARE if observations >= ATOM_SAMPLE else math.inf


class Bins:
    """Groups of values, each known by its weight, minimum, maximum and mean.

    Parameters
    ----------
    table : ndarray
        A row for each bin, as `samples.bin_table` describes.
    depth : float
        The most additions behind any one weight or mean, which bounds their rounding errors.
    pivots : tuple of float
        The least and the greatest origin that those sums were taken about.
    """

    def __init__(self, table: Floats, depth: float, pivots: tuple[float, float]) -> None:
        self.table, self.depth, self.pivots = table, depth, pivots
        self.weight, self.low, self.high = table[:, WEIGHT], table[:, LOW], table[:, HIGH]

    @classmethod
    def exact(cls, ordered: Sample) -> "Bins":
        """Give each distinct value of a sorted sample its own bin."""
        median = float(ordered.values[ordered.values.size // 2])
        return cls(kernels.distinct(ordered.values, ordered.weights), 0, (median, median))

    @property
    def is_coarse(self) -> bool:
        """Whether any bin holds more than one distinct value."""
        return bool((self.low < self.high).any())

    @cached_property
    def _centred(self) -> tuple[Floats, Floats, float, float]:
        return kernels.centre(self.table)

    @property
    def mass(self) -> Floats:
        """Each bin's share of the weight."""
        return self._centred[0]

    @property
    def offset(self) -> Floats:
        """Each bin's mean less the whole mean."""
        return self._centred[1]

    @property
    def mean(self) -> tuple[float, float]:
        """The mean, as a sum of two floats."""
        return self._centred[2:]

    @cached_property
    def curve(self) -> tuple[Floats, Floats]:
        """The level and the lower bound on D (see `samples.bin_table`) at each edge."""
        return kernels.integrate(self.weight.copy(), self.offset)

    @cached_property
    def envelope(self) -> Envelope:
        """The bounds on the sample's quantiles."""
        return Envelope.of(self.table)

    def means(self) -> Floats:
        """Return each bin's mean, in order despite rounding."""
        return np.maximum.accumulate(np.minimum(self.low + self.table[:, EXCESS], self.high))

    def bracket(self) -> Bracket:
        """Return the bins in the form that the kernels take."""
        order = self.table[:, LOW : HIGH + 1].ravel().argsort(kind="stable")
        sums = float(self.depth), *self.pivots
        return Bracket(self.table, self.weight.copy(), *self._centred, order, *sums)

    def is_exact_at(self, levels: Floats) -> bool:
        """Tell whether the bins determine TVaR at the levels."""
        ceiling = np.interp(levels, *kernels.integrate(*outer(self.bracket(), 0.0)))
        return bool(np.all(ceiling <= np.interp(levels, *self.curve) * (1 + 1e-12)))

    def survey(self, observations: float, levels: Floats) -> tuple[Floats, Flags]:
        """Return `samples.bin_table.survey`, flagging also the bins that hold or touch `levels`."""
        deviation, flags = kernels.survey(self.table, atom_share(observations))
        kernels.flag_levels(self.table, levels, flags)
        return deviation, flags

    def with_values(self, ordered: Sample, dropped: Flags) -> "Bins":
        """Drop some bins, and add one for each distinct value of a sorted sample.

        None of those values may lie inside a bin that stays.
        """
        exact = kernels.distinct(ordered.values, ordered.weights)
        return Bins(kernels.merged_with(self.table, dropped, exact), self.depth, self.pivots)

    def coarsened(
        self, sizes: Floats, alone: Flags, tolerance: float, widths: Floats | None = None
    ) -> "Bins":
        """Apply `samples.bin_table.coarsen`."""
        widths = np.empty(0) if widths is None else widths
        table, longest = kernels.coarsen(self.table, sizes, tolerance, alone, widths)
        return Bins(table, self.depth + 3 * longest, self.pivots)


class BinnedSample:
    """A sample dropped into bins in one pass, any of which a second pass can open.

    Opening the bins from `level` up is quick, since their values are set aside.
    """

    def __init__(
        self, sample: Sample, bits: int, known_atoms: Floats | None = None, level: float = 1.0
    ) -> None:
        self._sample, self._tally = sample, sample.tallied
        if not self._tally:
            grid = binning.plan_grid(sample.values, bits, known_atoms, level)
            self._tally = binning.combined(binning.tallies(grid, binning.parts(sample)))
        pivot = self._tally.grid.pivot
        table, self._rows, check = filled_rows(self._tally.table, pivot)
        if not (np.isfinite(check) and table[0, LOW] >= -LARGEST and table[-1, HIGH] <= LARGEST):
            screen_values(sample.values)
        if sample.weights.size:
            depth = float(sample.values.size)
        else:
            depth = float(table[:, WEIGHT].max(where=table[:, LOW] < table[:, HIGH], initial=0))
        self.bins = Bins(table, depth, (pivot, pivot))

    def opened(self, flags: Flags) -> Bins:
        """Return the bins with the flagged ones replaced by their distinct values."""
        bins = self.bins
        flags = flags & (bins.low < bins.high)
        if not (rows := self._rows[flags]).size:
            return bins
        return bins.with_values(
            sorting.sort(binning.select(self._tally, self._sample, rows)), flags
        )


def is_small(sample: Sample) -> bool:
    """Tell whether sorting is quicker than binning."""
    return sample.values.size < (8192 if sample.weights.size else SMALL)


def grid_bits(accuracy: float) -> int:
    """Return the logarithm of the number of bins in an octave."""
    return 9 if accuracy >= 2e-4 else 11


def bin_sample(
    sample: Sample,
    accuracy: float,
    quantiles: Floats,
    known_atoms: Floats | None = None,
    widest: Callable[[Bins], Floats] | None = None,
) -> Bins:
    """Return bins whose bracket leaves room for the accuracy, exact at atoms and `quantiles`.

    `widest` may say how wide each bin can be.
    """
    if is_small(sample) or accuracy < FINEST_BINS:
        return Bins.exact(sorting.sort(sample))
    binned = BinnedSample(sample, grid_bits(accuracy), known_atoms, quantiles.min(initial=1))
    deviation, flags = binned.bins.survey(sample.observations, quantiles)
    widths = kernels.bracket_widths(binned.bins.table, deviation)
    widths[[0, -1]] /= 3  # a wide bracket at the very end pins only the end point
    if widest is not None:
        flags |= binned.bins.high - binned.bins.low > 2 * widest(binned.bins)
    return binned.opened(flags | (widths > accuracy / 4))
