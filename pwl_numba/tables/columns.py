"""Choose the columns to read, by their names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

from pwl_numba.tables.options import ReadOptions

#: The columns by which a sampled period loss table of the Open Results Data standard is known.
ORD_PERIOD, ORD_SAMPLE, ORD_GROUP, ORD_WEIGHT = "Period", "SampleId", "SummaryId", "PeriodWeight"
_ORD_KEYS = (ORD_PERIOD, ORD_SAMPLE, ORD_GROUP, ORD_WEIGHT)
_PERIODS = r"year|yr|period|trial|iteration|sim|simulation|scenario"
_IDENTIFIER = re.compile(
    r"(.* )?(id|no|nr|num|number|key|index|idx|code)"
    r"|(event|sample|sim|claim|policy|loc|year|period|summary)id"
    rf"|(\w+ )?({_PERIODS})|event|sidx|row|month|day|hour|minute|date|#|period weight"
)
_PERIOD = re.compile(rf"(\w+ )?({_PERIODS})( ?(id|no|number))?")


class Selection(NamedTuple):
    """The wanted columns. A batch has a row for each sample, the weights, and each key."""

    names: list[str]  #: of the samples
    fields: list[int]  #: the positions of all those in the file
    titles: list[str]  #: and their names
    is_text: list[bool]  #: whether each holds `Labels`
    #: The row of a batch for each name that was given as a period, a group or a filter.
    keys: dict[str, int]
    is_ord: bool


def fold(name: Any) -> str:
    """Return a name without what letter case and spacing make of it."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _words(name: str) -> str:
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[_.-]", " ", name))


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - 12:,} more" if len(names) > 12 else ""
    return ", ".join(f"{name!r:.60}" for name in names[:12]) + more


class _Finder:
    def __init__(self, names: list[str]) -> None:
        self._names, self.places = names, dict[str, list[int]]()
        for k, name in enumerate(names):
            self.places.setdefault(fold(name), []).append(k)

    def __call__(self, wanted: str) -> int:
        found = self.places.get(fold(wanted), [])
        found = [k for k in found if self._names[k] == wanted] or found
        if len(found) > 1:
            raise ValueError(
                f"several columns are named {wanted!r}; pick one by number, as --column "
                f"{found[0] + 1}"
            )
        if not found and not (wanted.isdecimal() and 1 <= int(wanted) <= len(self._names)):
            raise ValueError(f"has no column {wanted!r}; its columns are {_listed(self._names)}")
        return found[0] if found else int(wanted) - 1


def select(
    names: list[str], numeric: list[bool], options: ReadOptions, labels: Collection[int] = ()
) -> Selection:
    """Return the columns asked for, or every named column of numbers that is no identifier.

    `labels` are the positions of columns that the file itself marks as identifiers.
    """
    find = _Finder(names)
    is_ord = all(fold(name) in find.places for name in (*_ORD_KEYS, "Loss"))
    named = (*options.period, *options.by, *(name for name, _ in options.where))
    keys = {name: find(name) for name in (*named, *_ORD_KEYS * is_ord)}
    weights = [] if options.weights is None else [find(options.weights)]
    others = [*weights, *dict.fromkeys(keys.values())]
    fields = list(dict.fromkeys(map(find, options.columns or ["Loss"] * is_ord)))
    identifiers = {k for k, name in enumerate(names) if _IDENTIFIER.fullmatch(_words(name))}
    identifiers.update(labels)
    if chosen_here := not fields:
        fields = [
            find(name) for k, name in enumerate(names) if name and numeric[k] and k not in others
        ]
        if not fields:
            raise ValueError(
                "has no column of numbers; name one with --column to see what is wrong with it"
            )
        if not (fields := [k for k in fields if k not in identifiers]):
            raise ValueError(
                "its only numbers are identifiers, by their names; name the losses with --column, "
                "also to see what is wrong with them"
            )
    if both := set(others) & set(fields) or set(weights) & set(keys.values()):
        raise ValueError(
            f"column {names[min(both)]!r} cannot be both a sample and its weights or key"
        )
    repeats = Counter(names)
    titles = [
        name if name and repeats[name] == 1 else f"column {k + 1}" for k, name in enumerate(names)
    ]
    left: dict[str, list[str]] = {}
    for k in sorted(set(range(len(names))) - {*fields, *others}):
        why = "not numbers" if not numeric[k] else "identifiers" if k in identifiers else "unnamed"
        left.setdefault(why if chosen_here else "not asked for", []).extend(
            [titles[k]] * bool(names[k] or numeric[k])
        )
    omitted = "".join(f"; left out {_listed(each)} ({why})" for why, each in left.items() if each)
    options.note(f"read {_listed([titles[k] for k in fields + others])}{omitted}")
    suspects = [
        k for k in sorted(identifiers) if numeric[k] and _PERIOD.fullmatch(_words(names[k]))
    ]
    if suspects and not (options.period or is_ord or suspects[0] in fields + others):
        has_events = any(_words(name).startswith("event") for name in names)
        options.note(
            f"each row counts as one value. {'This looks like' if has_events else 'If this is'} a "
            f"table of events: to total each period, "
            f"pass --period {names[suspects[0]]!r} --periods N"
        )
    every = fields + others
    is_text = (
        [k in keys.values() and not numeric[k] for k in every] if keys else [False] * len(every)
    )
    rows = {name: every.index(k) for name, k in keys.items()}
    return Selection(
        [titles[k] for k in fields], every, [titles[k] for k in every], is_text, rows, is_ord
    )
