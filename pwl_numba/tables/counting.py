"""Find how many periods a group of a table stands for, those without a row included."""

import math
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Floats
from pwl_numba.samples.periods import require_room
from pwl_numba.tables.columns import Selection
from pwl_numba.tables.events import Filter
from pwl_numba.tables.keys import CellKind
from pwl_numba.tables.options import ReadOptions

#: If every sample has a loss in so many periods, one that has none at all is too unlikely (e**-20).
_SETTLING_PERIODS = 20
_STANDARD_DECIMALS = 6  # of a PeriodWeight; other programs drop its trailing zeros


class PeriodCount(NamedTuple):
    """The periods of one group: their number, or the total of their weights."""

    size: float
    is_weighted: bool = False


def _printed(weight: float, decimals: int) -> tuple[Fraction, int]:
    """Return a weight as its shortest decimal, and the number of decimals that it was given."""
    shortest = Decimal(str(np.float32(weight) if np.float32(weight) == weight else float(weight)))
    return Fraction(shortest), max(decimals, -int(shortest.normalize().as_tuple().exponent))


def fitting_periods(weight: float, decimals: int) -> range:
    """Return the numbers N for which 1/N would be printed as this weight."""
    value, decimals = _printed(weight, decimals)
    fits = range(0)
    for places in (max(decimals, _STANDARD_DECIMALS), decimals):
        # A model may compute 1/N in single precision, and then print many more digits.
        doubt = Fraction(1, 2 * 10**places) + value / 2**23
        most = math.floor(1 / (value - doubt)) if value > doubt else 2**62
        if fits := range(max(math.ceil(1 / (value + doubt)), 1), most + 1):
            break
    return fits


def _distinct(keys: Floats) -> int:
    if len(keys) == 1:
        return np.unique(keys).size
    keys = keys[:, np.lexsort(keys)]
    return int(np.count_nonzero(np.diff(keys, prepend=np.nan).any(axis=0)))


class Counter:
    """Works out a `PeriodCount` from the flags, and from the periods that have a row.

    `table` has a column for each of those periods, or more than one. It includes those of the
    rows left out by `--where` that the count rests on.
    """

    def __init__(
        self, table: Floats, chosen: Selection, options: ReadOptions, keep: Filter
    ) -> None:
        self._table, self._chosen, self._options, self._keep = table, chosen, options, keep
        self._by = {chosen.keys[name] for name in options.by}
        self._sample = chosen.roles.sample
        self._years = [row for row in chosen.roles.period if row != self._sample]

    def _selected(self, row: int | None) -> int:
        """Return how many values of a column one group has; 0 if it has them all."""
        return 1 if row in self._by else len(self._keep.wanted(row))

    def _require_room(self, rows: list[int], count: int, name: str) -> None:
        keys = self._table[rows]
        numbered = len(rows) == 1 and self._chosen.kinds[rows[0]] is CellKind.NUMBER
        span = np.ptp(keys) + 1 if numbered and not (keys % 1).any() else 0
        if span > count or (not span and keys.shape[1] > count):  # else there is room
            require_room(_distinct(keys), span, count, name)

    @cached_property
    def _ids(self) -> Floats:
        """The number of the sample for each period that has a loss in one."""
        assert self._sample is not None
        keys = self._table[[self._sample, *self._years]]
        keys = keys[:, keys[0] >= int(self._chosen.standard.is_sampled)]
        if (keys[0] % 1).any():
            raise ValueError(f"its {self._chosen.titles[self._sample]} is not a whole number")
        keys = keys[:, np.lexsort(keys)]
        return keys[0, np.diff(keys, prepend=np.nan).any(axis=0)]

    def _drawn(self) -> int:
        """Return the highest sample's number, counted from 1."""
        ids = self._ids
        return int(ids.max() + 1 - min(ids.min(), 1)) if ids.size else 0

    def _samples(self, known: int | None = None) -> int:
        """Return the number of samples of each period in a group."""
        given, note = self._options.samples or known, self._options.note
        if self._sample is None:
            if given and not known:
                note("did not use --samples, as no column is named SampleId")
            return 1
        title, drawn = self._chosen.titles[self._sample], self._drawn()
        if given and (highest := max(drawn, *self._keep.wanted(self._sample), 0)) > given:
            raise ValueError(f"there is a {title} of {highest:.0f}, but --samples is {given}")
        if found := self._selected(self._sample) or given:
            return found
        periods = np.unique(self._ids, return_counts=True)[1]
        alone = drawn == 1 and not self._chosen.standard.is_sampled
        if not alone and (drawn != periods.size or periods.min() < _SETTLING_PERIODS):
            raise ValueError(
                f"has too few losses to tell how many samples were drawn (the highest {title} is "
                f"{drawn}); pass --samples N"
            )
        note(f"assumed {drawn} samples, the highest {title}; if not, pass --samples")
        return drawn

    def _from_weight(self, weight: float) -> tuple[int, int | None]:
        """Return the number of periods, and that of the samples if `--periods` counts them too."""
        given, samples = self._options.periods, self._options.samples
        fits = fitting_periods(weight, self._chosen.weight_decimals)
        if given is None:
            if len(fits) != 1:
                span = f"{fits[0]:,} to {fits[-1]:,}" if fits and weight else "no one number of"
                raise ValueError(
                    f"its PeriodWeight of {weight:g} is rounded, and fits {span} periods; pass "
                    "--periods N"
                )
            self._options.note(f"took {fits[0]:,} periods from PeriodWeight")
            return fits[0], None
        if given in fits:
            return given, None
        if self._sample is not None:
            samples = samples or (given // fits[0] if len(fits) == 1 else self._drawn())
            if samples and given % samples == 0 and given // samples in fits:
                self._options.note(f"read --periods as {given // samples:,} × {samples:,} samples")
                return given // samples, samples
        if weight and not self._says_periods(weight):
            self._options.note(
                f"the PeriodWeights of {given:,} periods add up to {given * weight:.6g}, not 1; "
                "each period counts the same"
            )
            return given, None
        raise ValueError(
            f"--periods {given:,} does not fit its PeriodWeight of {weight:g}; correct one of "
            "them, or remove that column"
        )

    def _says_periods(self, weight: float) -> bool:
        """Tell whether a weight is 1/N, for an N that has room for the table's periods."""
        count = round(1 / weight)
        is_reciprocal = count and abs(weight - 1 / count) <= 0.6 * 10.0**-_STANDARD_DECIMALS
        return bool(is_reciprocal and self._table[self._years].max() <= count)

    def _weighted(self, row: int) -> PeriodCount:
        """Check weights that differ between periods, and return their total for a group."""
        keys = np.unique(self._table[[*self._years, row]], axis=1)
        weights, options = keys[-1], self._options
        if weights.min() < 0:
            raise ValueError("has a negative PeriodWeight")
        if _distinct(keys[:-1]) < weights.size:
            raise ValueError("gives one period two different PeriodWeights; correct them")
        decimals = max(_printed(each, self._chosen.weight_decimals)[1] for each in weights[:100])
        rounding = 0.5 * 10.0 ** -max(decimals, _STANDARD_DECIMALS)
        if options.periods:
            self._require_room(self._years, options.periods, "--periods")
        options.note("weighted each period by its PeriodWeight")
        if rounding > 1e-3 * weights.min():
            options.note(
                f"PeriodWeight is rounded to within {rounding:g}, and its least is "
                f"{weights.min():g}; the results are no more accurate than that"
            )
        if any(map(self._selected, self._years)):
            raise ValueError(
                "its periods have different weights, so --by and --where cannot choose among them"
            )
        total = 1.0
        if weights.sum() > 1 + 1e-6 + rounding * weights.size:
            total = self._total_weight(weights, keys[0])
        return PeriodCount(total * self._samples(), True)

    def _total_weight(self, weights: Floats, numbers: Floats) -> float:
        """Return the weight of all periods, where those with a row already have more than 1."""
        periods = self._options.periods
        if periods is None and np.ptp(numbers) + 1 > numbers.size:
            raise ValueError(
                "its PeriodWeights add up to more than 1, so the weight of the periods with no row "
                "is not known; pass --periods N to give each of those the average weight"
            )
        absent = (periods or weights.size) - weights.size
        self._options.note(
            f"the PeriodWeights add up to {weights.sum():.6g}, so they were scaled to 1; "
            + (
                f"each of the {absent:,} periods with no row got the average weight"
                if absent
                else "every period was taken to have a row"
            )
        )
        return float(weights.sum() + absent * weights.mean())

    def _part(self, count: int) -> int:
        """Return how many of all the periods one group has, if the flags choose among them."""
        rows, titles = list(self._chosen.roles.period), self._chosen.titles
        if self._sample not in rows or self._chosen.standard.has_periods:
            rows = self._years
        if not (chosen := [row for row in rows if self._selected(row)]):
            self._require_room(rows, count, "--periods")
            return count
        share = math.prod(map(self._selected, chosen))
        if not (rest := [row for row in rows if row not in chosen]):
            self._options.note(f"counted only the {titles[chosen[0]]} that was chosen")
            return share
        values = _distinct(self._table[chosen])
        if self._options.samples and len(chosen) == 1:
            values = max(values, self._options.samples)
        try:  # could `count` be that of all periods, and not of the group's alone?
            self._require_room(rest, count // values, "--periods")
        except ValueError:
            self._require_room(rest, count // share, "--periods")
            return count
        if values == share:
            return count
        if values != self._options.samples or count % values:
            raise ValueError(
                f"--periods {count:,} may count the periods of one {titles[chosen[0]]} or of all; "
                f"if of all, pass --samples with the number of values of {titles[chosen[0]]}, or "
                "else leave it out of --period"
            )
        return count // values * share

    def count(self) -> PeriodCount:
        """Return the periods of each group."""
        roles, periods, known = self._chosen.roles, self._options.periods, None
        if roles.weight is not None:
            weights = self._table[roles.weight]
            if weights.min() < weights.max():
                return self._weighted(roles.weight)
            if weights[0] < 0:
                raise ValueError("has a negative PeriodWeight")
            if self._chosen.standard.has_periods:
                periods, known = self._from_weight(weights[0])
        if periods is None:
            raise ValueError(NEEDS_PERIODS)
        if self._sample in roles.period and not self._chosen.standard.has_periods:
            return PeriodCount(self._part(periods))  # the user counts each sample as a period
        if self._sample is None and len(roles.period) > 1:
            return PeriodCount(self._part(periods))
        return PeriodCount(self._part(periods) * self._samples(known))


NEEDS_PERIODS = (
    "--period needs --periods N, the number of periods simulated: those with no loss are not in "
    "the file, so it cannot be guessed"
)
