"""Total a table of events by period."""

from collections.abc import Iterable, Iterator

import numpy as np

from pwl_numba.core.jit import NO_WEIGHTS, Floats, frozen
from pwl_numba.samples.column_names import listed
from pwl_numba.samples.periods import MOST_PERIODS
from pwl_numba.samples.sample import Sample
from pwl_numba.samples.table import require_width
from pwl_numba.tables.columns import Selection
from pwl_numba.tables.counting import NEEDS_PERIODS, Counter
from pwl_numba.tables.events import Filter, Groups
from pwl_numba.tables.keyed import Totals
from pwl_numba.tables.options import ReadOptions

_ZEROS = 1 << 22  # periods without a loss in one batch


class _Gathered:
    """The totals of some rows of the batches, for each distinct value of some others."""

    def __init__(self, keys: list[int], amounts: int, largest: bool) -> None:
        keys = list(dict.fromkeys(keys))
        self._order = keys + list(range(amounts))
        self._totals = Totals(len(keys), len(self._order), largest)

    def add(self, batch: Floats) -> None:
        self._totals.add(batch[self._order])

    def result(self, height: int) -> Floats:
        """Return them as one batch, with zeros in its other rows."""
        table = np.zeros((height, (found := self._totals.result()).shape[1]))
        table[self._order] = np.nan_to_num(found, copy=False)
        return table


def _largest_events(
    rows: Floats, keys: list[int], chosen: Selection, options: ReadOptions
) -> Floats:
    """Add up the parts of each event, and return the largest event for each of the keys."""
    event, amounts = list(chosen.roles.event), len(chosen.names)
    events, largest = _Gathered(keys + event, amounts, False), _Gathered(keys, amounts, True)
    events.add(rows)
    largest.add(totals := events.result(len(rows)))
    if totals.shape[1] < rows.shape[1]:
        same, other = ([chosen.titles[row] for row in each] for each in (event, chosen.roles.parts))
        options.note(
            f"rows of a period with the same {listed(same)} but another {listed(other)} were added "
            "up as one event"
        )
    return largest.result(len(rows))


def _side_by_side(
    totals: Floats, periods: list[int], groups: Groups
) -> Iterator[tuple[str, Floats]]:
    """Yield each group with a column for every period that any group has, all in one order."""
    order = np.lexsort(totals[periods[::-1]])
    is_new = np.diff(totals[periods][:, order], prepend=np.nan).any(axis=0)
    places, blank = np.empty(order.size), np.zeros((len(totals), int(is_new.sum())))
    places[order], blank[periods] = np.cumsum(is_new) - 1, totals[periods][:, order[is_new]]
    for count, (suffix, part) in enumerate(groups(np.vstack((totals, places))), 1):
        require_width(count)
        whole = blank.copy()
        whole[:, part[-1].astype(int)] = part[:-1]
        yield suffix, whole


def by_period(
    batches: Iterable[Floats], chosen: Selection, options: ReadOptions
) -> Iterator[dict[str, Sample]]:
    """Yield each group's losses by period, then the zeros of the periods that have no row."""
    roles, keep, groups = chosen.roles, Filter(chosen, options), Groups(chosen, options)
    if options.weights is not None:
        raise ValueError("--weights weighs rows, so it cannot go with a table of periods")
    if options.joint and options.occurrence:
        raise ValueError("--joint adds its lines up, so it cannot go with --occurrence")
    if roles.weight is None and not options.periods:
        raise ValueError(NEEDS_PERIODS)
    periods = [row for row in (*roles.period, roles.sample, roles.weight) if row is not None]
    periods = list(dict.fromkeys(periods))
    keys = periods + groups.rows
    gathered = _Gathered([*keys, *roles.event, *roles.parts], len(chosen.names), options.occurrence)
    # The rows that --where drops can still show a higher sample, or another weight. If it chooses
    # among periods that the user has named, the count depends on all of them.
    extremes = [row for row in (roles.sample, roles.weight) if row is not None and options.where]
    among_periods = len(roles.period) > 1 and any(map(keep.wanted, roles.period))
    unfiltered = _Gathered(periods, 0, False) if extremes or among_periods else None

    def watched() -> Iterator[Floats]:
        for batch in batches:
            rows = batch[:, keep.complete(batch)] if options.skip_invalid else batch
            if unfiltered and rows.size:
                ends = [end(rows[row]) for row in extremes for end in (np.argmin, np.argmax)]
                unfiltered.add(rows if among_periods else rows[:, ends])
            yield batch

    for batch in keep(watched()):
        gathered.add(batch)
    totals = gathered.result(len(chosen.fields))
    if roles.event:
        totals = _largest_events(totals, keys, chosen, options)
    table = np.hstack((totals, unfiltered.result(len(totals)))) if unfiltered else totals
    count, is_weighted = Counter(table, chosen, options, keep).count()
    if count > MOST_PERIODS and not is_weighted:
        raise ValueError(f"{count:,} periods are more than the limit of {MOST_PERIODS:,}")
    if not is_weighted:
        options.note(
            f"each of {count:,} periods counts with its "
            f"{'largest loss' if options.occurrence else 'total'}, or as 0"
        )
    for suffix, part in _side_by_side(totals, periods, groups) if options.joint else groups(totals):
        weights, absent = NO_WEIGHTS, int(count) - part.shape[1]
        if is_weighted:  # one zero stands for all the periods that have no row
            weights = part[roles.weight]
            weights = np.append(weights, max(count - weights.sum(), 0))
            part, absent = np.pad(part, ((0, 0), (0, 1))), 0
        if absent < 0:
            raise ValueError(
                f"the table has {part.shape[1]:,} distinct periods{suffix}, but --periods allows "
                f"{count:,}"
            )
        names = [name + suffix for name in chosen.names]
        yield {
            name: Sample(frozen(values), weights) for name, values in zip(names, part, strict=False)
        }
        for start in range(0, absent, _ZEROS):
            yield dict.fromkeys(names, Sample(np.zeros(min(_ZEROS, absent - start))))
    groups.report()
