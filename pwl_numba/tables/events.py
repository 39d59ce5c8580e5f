"""Filter the rows of a table of events, and group them."""

import math
from collections.abc import Iterable, Iterator
from decimal import Decimal

import numpy as np

from pwl_numba.core.jit import Flags, Floats
from pwl_numba.tables.columns import Selection
from pwl_numba.tables.keys import CellKind, likeness
from pwl_numba.tables.options import ReadOptions

MOST_GROUPS = 100_000


def _quoted(texts: Iterable[str]) -> str:
    return f"{' and '.join(map(repr, texts)):.200}"


class Where:
    """One `--where NAME=VALUE`.

    It keeps the rows whose key is written as the value is. A number that the file writes in one
    other way, such as 0.10 for 0.1, finds those rows instead.
    """

    def __init__(self, title: str, kind: CellKind, text: str, options: ReadOptions) -> None:
        self._title, self._text, self._labels = title, text, options.labels
        self._point, self._as_written = options.decimal or ".", kind is not CellKind.NUMBER
        self.code = options.labels.code(text, kind, self._point)
        if math.isnan(self.code):
            raise ValueError(
                f"column {title!r} holds numbers, so --where cannot compare it to {text!r}"
            )
        self._asked, self._found = self.code, False
        #: The keys met so far that could be taken for the value.
        self.near: set[float] = set()

    def matches(self, column: Floats) -> Flags:
        """Tell which rows of a batch pass."""
        if self._as_written:
            for code in self._labels.alike(self._text, self._point):
                if code not in self.near and (column == code).any():
                    self.near.add(code)
            self._choose_spelling()
        return column == self.code

    def _choose_spelling(self) -> None:
        if not (self.near and isinstance(likeness(self._text, self._point), Decimal)):
            return
        if not self._found and self._asked not in self.near:
            self.code = min(self.near)
        self._found = True
        if self.code != self._asked and len(self.near) > 1:
            raise ValueError(
                f"column {self._title!r} has {_quoted(sorted(map(self._labels.text, self.near)))}, "
                f"so it is not clear which {self._text!r} means; write it as the file does, or "
                f"pass --by {self._title!r} to see each"
            )


class Filter:
    """Keeps the rows that pass `--where`, have all their keys, and are not statistics."""

    def __init__(self, chosen: Selection, options: ReadOptions) -> None:
        self._chosen, self._options = chosen, options
        self._conditions: dict[int, list[Where]] = {}
        for name, text in options.where:
            row = chosen.keys[name]
            condition = Where(chosen.titles[row], chosen.kinds[row], text, options)
            self._conditions.setdefault(row, []).append(condition)
        sample = chosen.roles.sample
        self._statistics = None if sample in self._conditions else sample
        asked = self.wanted(sample)
        if len(asked) > 1 and min(asked) < 0 and sample not in map(chosen.keys.get, options.by):
            raise ValueError(
                f"a negative {chosen.titles[sample]} is a statistic, so its rows cannot be pooled "  # type: ignore[index]
                f"with others; ask for one, or pass --by {chosen.titles[sample]}"  # type: ignore[index]
            )

    def wanted(self, row: int | None) -> set[float]:
        """Return the codes that `--where` asks for in a row of the batches; none if it is free."""
        return {each.code for each in self._conditions.get(row, [])}  # type: ignore[arg-type]

    def complete(self, batch: Floats) -> Flags:
        """Tell which rows have all their keys."""
        keep = np.ones(batch.shape[1], bool)
        for row in self._chosen.key_rows if self._options.skip_invalid else ():
            keep &= ~np.isnan(batch[row])
        return keep

    def __call__(self, batches: Iterable[Floats]) -> Iterator[Floats]:
        """Yield what is left of each batch."""
        seen = kept = statistics = 0
        for batch in batches:
            keep = self.complete(batch)
            for row, conditions in self._conditions.items():
                keep &= np.logical_or.reduce([each.matches(batch[row]) for each in conditions])
            if self._statistics is not None:
                # The standard numbers its samples from 1. Other tables may start at 0.
                drawn = batch[self._statistics] >= int(self._chosen.standard.is_sampled)
                statistics += int(np.count_nonzero(keep & ~drawn))
                keep &= drawn
            seen, kept = seen + keep.size, kept + (count := int(np.count_nonzero(keep)))
            yield batch if count == keep.size else batch.compress(keep, axis=1)
        self._report(seen, kept, statistics)

    def _report(self, seen: int, kept: int, statistics: int) -> None:
        titles, labels, near = self._chosen.titles, self._options.labels, []
        for row, conditions in self._conditions.items():
            if others := set().union(*(each.near for each in conditions)) - self.wanted(row):
                texts = _quoted(sorted(map(labels.text, others)))
                near.append(f"column {titles[row]!r} also has {texts}, which --where left out")
        sample = "" if self._statistics is None else titles[self._statistics]
        if not kept:
            remedy = f"for its statistics, pass --where {sample}=-1" * bool(statistics)
            raise ValueError(
                "; ".join([f"none of its {seen:,} rows is left", *near, remedy or "check --where"])
            )
        if kept < seen:
            self._options.note(
                f"kept {kept:,} of {seen:,} rows"
                + f"; a negative {sample} is a statistic" * bool(statistics)
            )
        for text in near:
            self._options.note(text)


class Groups:
    """Splits batches by `--by`, and by the columns whose rows must not be mixed.

    Such a column is named in the groups only if the first batch has several values of it.
    """

    def __init__(self, chosen: Selection, options: ReadOptions) -> None:
        self._chosen, self._options, roles = chosen, options, chosen.roles
        summary = [] if roles.summary is None else [roles.summary]
        always = summary * chosen.standard.is_sampled + [chosen.keys[name] for name in options.by]
        self._named = list(dict.fromkeys(always))
        # With --period the parts of a portfolio are added up, as any other rows of a period are.
        apart = summary * (not options.period) + list(roles.estimates)
        self._unsettled = [row for row in apart if row not in self._named]
        self._constant: dict[int, float] = {}
        self._seen: dict[int, set[float]] = {}
        #: The rows of a batch that may tell groups apart.
        self.rows = self._named + self._unsettled

    def _settle(self, batch: Floats) -> None:
        titles = self._chosen.titles
        for row in self._unsettled:
            if (batch[row] == batch[row, 0]).all():
                self._constant[row] = batch[row, 0]
            else:
                self._named.append(row)
                self._options.note(f"kept the rows of each {titles[row]} apart")
        self._unsettled = []
        for row, code in self._constant.items():
            if (batch[row] != code).any():
                raise ValueError(
                    f"has more than one {titles[row]}, and their rows must not be mixed; pass "
                    f"--by {titles[row]}, or choose one with --where"
                )

    def __call__(self, batch: Floats) -> Iterator[tuple[str, Floats]]:
        """Yield what ends each group's name, and the group's part of a batch."""
        if not batch.shape[1]:
            return
        self._settle(batch)
        roles = self._chosen.roles
        apart = [
            row for row in self._named if row in (*roles.estimates, *roles.period, roles.sample)
        ]
        if self._options.joint and apart:
            raise ValueError(
                f"--joint adds its lines up, but the rows of each {self._chosen.titles[apart[0]]} "
                "are not parts of one total; choose one with --where, or leave it out of --by"
            )
        if not (rows := self._named):
            yield "", batch
            return
        batch, titles = batch[:, np.lexsort(batch[rows[::-1]])], self._chosen.titles
        starts = np.flatnonzero(np.diff(batch[rows], prepend=np.nan).any(axis=0))
        if starts.size > MOST_GROUPS:
            raise ValueError(f"--by makes more than the limit of {MOST_GROUPS:,} groups")
        for row in rows:
            self._seen.setdefault(row, set()).update(batch[row, starts].tolist())
        text = self._options.labels.text
        for part in np.split(batch, starts, axis=1)[1:]:
            yield "".join(f", {titles[row]}={text(part[row, 0])}" for row in rows), part

    def report(self) -> None:
        """Note the groups whose labels are easily taken for the same."""
        for row, codes in self._seen.items():
            if found := self._options.labels.lookalikes(codes):
                more = f" (and {len(found) - 1:,} more such sets)" * (len(found) > 1)
                self._options.note(
                    f"column {self._chosen.titles[row]!r} has {_quoted(found[0])}, which look "
                    f"alike but were kept apart{more}"
                )
