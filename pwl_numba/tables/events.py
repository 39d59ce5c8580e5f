"""Filter rows, group them, and total them by period."""

from collections.abc import Iterable, Iterator

import numpy as np

from pwl_numba.core.jit import NO_WEIGHTS, Floats, frozen
from pwl_numba.samples.periods import MOST_PERIODS, require_room
from pwl_numba.samples.sample import Sample
from pwl_numba.tables import numbers
from pwl_numba.tables.columns import ORD_GROUP, ORD_PERIOD, ORD_SAMPLE, ORD_WEIGHT, Selection
from pwl_numba.tables.keyed import Totals
from pwl_numba.tables.options import ReadOptions

MOST_GROUPS = 100_000
#: If every sample has a loss in so many periods, one that has none at all is too unlikely (e**-20).
_SETTLING_PERIODS = 20
_ZEROS = 1 << 22  # periods without a loss in one batch


def _wanted(chosen: Selection, options: ReadOptions) -> dict[int, list[float]]:
    """Return the values that each filtered row of a batch may have."""
    wanted: dict[int, list[float]] = {}
    for name, text in options.where:
        row = chosen.keys[name]
        value = (
            options.labels.numbers([text])[0]
            if chosen.is_text[row]
            else numbers.parse(text, options.decimal or ".")
        )
        if value is None:
            raise ValueError(
                f"column {name!r} holds numbers, so --where cannot compare it to {text!r}"
            )
        wanted.setdefault(row, []).append(value)
    return wanted


def filtered(
    batches: Iterable[Floats], chosen: Selection, options: ReadOptions
) -> Iterator[Floats]:
    """Keep the rows that pass `--where` and have their keys, and are not statistics."""
    wanted, seen, kept = _wanted(chosen, options), 0, 0
    rows = sorted(set(chosen.keys.values()))
    for batch in batches:
        keep = ~np.isnan(batch[rows]).any(axis=0)
        for row, values in wanted.items():
            keep &= np.isin(batch[row], values)
        if chosen.is_ord and chosen.keys[ORD_SAMPLE] not in wanted:
            keep &= batch[chosen.keys[ORD_SAMPLE]] > 0
        seen, kept = seen + keep.size, kept + int(keep.sum())
        yield batch if keep.all() else batch[:, keep]
    if not kept:
        remedy = (
            "for its statistics, pass --where SampleId=-1"
            if chosen.is_ord and not wanted
            else "check --where"
        )
        raise ValueError(f"none of its {seen:,} rows is left; {remedy}")
    if kept < seen:
        options.note(
            f"kept {kept:,} of {seen:,} rows"
            + "; a negative SampleId is a statistic" * chosen.is_ord
        )


def _group_rows(chosen: Selection, options: ReadOptions) -> list[int]:
    return list(
        dict.fromkeys(chosen.keys[name] for name in (*[ORD_GROUP] * chosen.is_ord, *options.by))
    )


def groups(batch: Floats, chosen: Selection, options: ReadOptions) -> Iterator[tuple[str, Floats]]:
    """Yield what ends each group's name, and the group's part of a batch."""
    if not (rows := _group_rows(chosen, options)):
        yield "", batch
        return
    batch, texts = batch[:, np.lexsort(batch[rows[::-1]])], options.labels.texts
    starts = np.flatnonzero(np.diff(batch[rows], prepend=np.nan).any(axis=0))
    if starts.size > MOST_GROUPS:
        raise ValueError(f"--by makes more than the limit of {MOST_GROUPS:,} groups")
    for part in np.split(batch, starts, axis=1)[1:]:
        labels = (
            texts[int(part[k, 0])] if chosen.is_text[k] else f"{part[k, 0]:.15g}" for k in rows
        )
        yield (
            "".join(f", {chosen.titles[k]}={label}" for k, label in zip(rows, labels, strict=True)),
            part,
        )


def _sample_count(ids: Floats, chosen: Selection, options: ReadOptions) -> int:
    """Return the number of samples of each period in a standard table."""
    if only := _wanted(chosen, options).get(chosen.keys[ORD_SAMPLE]):
        return len(set(only))
    found, periods = np.unique(ids, return_counts=True)
    if options.samples is not None:
        require_room(found.size, found[-1], options.samples, "--samples")
        return options.samples
    if found[-1] != found.size or periods.min() < _SETTLING_PERIODS:
        raise ValueError(
            f"has too few losses to tell how many samples were drawn (the highest SampleId is "
            f"{found[-1]:.0f}); pass --samples N"
        )
    options.note(f"assumed {found.size} samples, the highest SampleId; if not, pass --samples")
    return found.size


def _standard_count(totals: Floats, chosen: Selection, options: ReadOptions) -> tuple[int, bool]:
    """Return a standard table's periods times samples; or its samples alone, if weights differ."""
    period, ids, weights = (
        totals[chosen.keys[name]] for name in (ORD_PERIOD, ORD_SAMPLE, ORD_WEIGHT)
    )
    if weights.min() < weights.max():
        if weights.min() < 0:
            raise ValueError("has a negative PeriodWeight")
        options.note("weighted each period by its PeriodWeight")
        return _sample_count(ids, chosen, options), True
    # The standard writes weights with six decimals.
    stated, count = weights[0], options.periods
    implied = round(1 / stated) if stated > 0 else 0
    if count is None and abs(implied * stated - 1) > 1e-6:
        raise ValueError(
            f"its PeriodWeight of {stated:g} does not tell the number of periods; pass --periods N"
        )
    if count and abs(1 / count - stated) > 5.1e-7:  # then it must count the samples too
        if not implied or count % implied or count // implied < np.unique(ids).size:
            raise ValueError(f"--periods {count:,} does not fit its PeriodWeight of {stated:g}")
        return count, False
    require_room(0, np.ptp(period) + 1, count := count or implied, "the number of periods")
    samples = _sample_count(ids, chosen, options)
    options.note(
        f"took {count:,} periods from {'--periods' if options.periods else 'PeriodWeight'}"
    )
    return count * samples, False


def by_period(
    batches: Iterable[Floats], chosen: Selection, options: ReadOptions
) -> Iterator[dict[str, Sample]]:
    """Yield each group's losses by period, then the zeros of the periods that have no row."""
    if options.weights is not None:
        raise ValueError("--weights weighs rows, so it cannot go with a table of periods")
    if not (chosen.is_ord or options.periods):
        raise ValueError(
            "--period needs --periods N, the number of periods simulated: those with no loss are "
            "not in the file, so it cannot be guessed"
        )
    named = [ORD_PERIOD, ORD_SAMPLE, ORD_WEIGHT] if chosen.is_ord else options.period
    periods = list(dict.fromkeys(chosen.keys[name] for name in named))
    keys = list(dict.fromkeys(periods + _group_rows(chosen, options)))
    order = keys + list(range(len(chosen.names)))
    gathered = Totals(len(keys), len(order), options.occurrence)
    for batch in batches:
        gathered.add(batch[order])
    totals = np.zeros((len(chosen.fields), (found := gathered.result()).shape[1]))
    totals[order] = np.nan_to_num(found)
    count, weighted = (
        _standard_count(totals, chosen, options) if chosen.is_ord else (options.periods or 0, False)
    )
    if count > MOST_PERIODS:
        raise ValueError(f"{count:,} periods are more than the limit of {MOST_PERIODS:,}")
    if not chosen.is_ord:
        labels = totals[periods[0]]
        numbered = len(periods) == 1 and not chosen.is_text[periods[0]] and not (labels % 1).any()
        distinct = labels.size if keys == periods else np.unique(totals[periods], axis=1).shape[1]
        require_room(distinct, numbered * (np.ptp(labels) + 1), count, "--periods")
    if not weighted:
        options.note(
            f"each of {count:,} periods counts with its "
            f"{'largest loss' if options.occurrence else 'total'}, or as 0"
        )
    for suffix, part in groups(totals, chosen, options):
        weights, absent = NO_WEIGHTS, count - part.shape[1]
        if weighted:
            weights = part[chosen.keys[ORD_WEIGHT]]
            if (rest := count - weights.sum()) < -1e-6 * weights.size:
                raise ValueError("its PeriodWeights add up to more than 1")
            part, weights, absent = (
                np.pad(part, ((0, 0), (0, 1))),
                np.append(weights, max(rest, 0)),
                0,
            )
        names = [name + suffix for name in chosen.names]
        yield {
            name: Sample(frozen(values), weights) for name, values in zip(names, part, strict=False)
        }
        for start in range(0, absent, _ZEROS):
            yield dict.fromkeys(names, Sample(np.zeros(min(_ZEROS, absent - start))))
