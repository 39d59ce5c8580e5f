"""Choose the columns to read, by their names."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from pwl_numba.samples import column_names
from pwl_numba.samples.column_names import fold, listed
from pwl_numba.tables.keys import CellKind
from pwl_numba.tables.options import ReadOptions
from pwl_numba.tables.standard import Roles, Standard, recognise, with_events


class Selection(NamedTuple):
    """The wanted columns. A batch has a row for each sample, the weights, and each key."""

    names: list[str]  #: of the samples
    fields: list[int]  #: the positions of all those in the file
    titles: list[str]  #: and their names
    kinds: list[CellKind]
    #: The row of a batch for each name that was given as a period, a group or a filter.
    keys: dict[str, int]
    roles: Roles  #: as rows of a batch
    standard: Standard
    weight_decimals: int = 0  #: those that a text file gives its first PeriodWeight

    @property
    def key_rows(self) -> list[int]:
        """The rows of a batch that decide where a row of the table belongs."""
        return sorted({*self.keys.values(), *self.roles.places()})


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
            raise ValueError(f"has no column {wanted!r}; its columns are {listed(self._names)}")
        return found[0] if found else int(wanted) - 1


def _default_fields(
    names: list[str], numeric: list[bool], find: _Finder, skipped: set[int], identifiers: set[int]
) -> list[int]:
    """Return every named column of numbers that has no other use."""
    fields = [
        find(name) for k, name in enumerate(names) if name and numeric[k] and k not in skipped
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
    return fields


def _kind(field: int, is_numeric: bool, is_chosen: bool, roles: Roles) -> CellKind:
    """Return the kind of a key column, which the user may have chosen with a flag."""
    if field == roles.weight:
        return CellKind.AMOUNT
    if field in roles.estimates:
        return CellKind.LABEL
    if is_numeric and field in (*roles.period, roles.sample, roles.summary):
        return CellKind.NUMBER
    if field in (*roles.event, *roles.parts) and not is_chosen:
        return CellKind.LABEL  # it may have gaps
    return CellKind.CODE if is_numeric or field in roles.period else CellKind.LABEL


def _advise(
    names: list[str], unread: list[int], fields: list[int], found: Standard, options: ReadOptions
) -> None:
    """Note what the names suggest and the flags do not say. `unread` are columns of numbers."""
    if not found.roles.period and options.weights is None:
        for k in (k for k in unread if column_names.letters(names[k]) == "periodweight"):
            options.note(f"did not use {names[k]!r}; to weigh the rows by it, pass --weights")
    if found.roles.period:
        for k in fields if not options.occurrence else ():
            if column_names.is_not_a_loss(names[k]):
                options.note(f"added up {names[k]!r} in each period, although it is not a loss")
        for k in (k for k in unread if fold(names[k]) == "type"):
            options.note(f"added up all values of {names[k]!r}; to keep them apart, pass --by")
        if options.occurrence and not found.roles.parts:
            options.note("each row counts as one event; if an event has several, add them up first")
    elif suspects := [k for k in unread if column_names.is_period(names[k])]:
        has_events = any(fold(name).startswith("event") for name in names)
        options.note(
            f"each row counts as one value. {'This looks like' if has_events else 'If this is'} a "
            f"table of events: to total each period, "
            f"pass --period {names[suspects[0]]!r} --periods N"
        )
    elif found.rate is not None and options.weights is None:
        options.note(
            "each event counts once, whatever its rate; for the loss of one random event, pass "
            f"--weights {names[found.rate]}. For a year's loss, use the command events"
        )


def select(
    names: list[str], numeric: list[bool], options: ReadOptions, labels: Collection[int] = ()
) -> Selection:
    """Return the columns asked for, or every named column of numbers that is no identifier.

    `labels` are the positions of columns that the file itself marks as identifiers.
    """
    if options.weights is None:
        column_names.require_sample(names)
    find = _Finder(names)
    named = (*options.period, *options.by, *(name for name, _ in options.where))
    keys = {name: find(name) for name in named}
    weights = [] if options.weights is None else [find(options.weights)]
    asked = options.choose(names, numeric) if options.choose else options.columns
    fields = list(dict.fromkeys(map(find, asked)))
    if options.choose and len(fields) < len(asked):
        raise ValueError("one column is named for two purposes; give each its own")
    period = tuple(dict.fromkeys(keys[name] for name in options.period))
    found = recognise(names, numeric, period, {*fields, *weights}, bool(weights))
    if (roles := found.roles).weight in keys.values():
        raise ValueError("PeriodWeight weighs the periods, so it cannot also group or filter them")
    identifiers = {k for k, name in enumerate(names) if column_names.is_identifier(name)}
    identifiers.update(labels)
    if options.occurrence and roles.period:
        segments = {k for k, name in enumerate(names) if column_names.is_segment(name)}
        descriptive = [
            k for k in range(len(names)) if k in identifiers | segments or not numeric[k]
        ]
        apart = {keys[name] for name in options.by}.union(fields, weights)
        roles = with_events(found, names, [k for k in descriptive if k not in apart])
    key_fields = list(dict.fromkeys([*keys.values(), *roles.places()]))
    others = weights + key_fields
    if not fields and found.loss is not None and (found.is_sampled or not options.period):
        fields = [found.loss]
    is_added_up = bool(roles.period) or options.joint
    not_losses = {
        k for k, name in enumerate(names) if is_added_up and column_names.is_not_a_loss(name)
    }
    if chosen_here := not fields:
        fields = _default_fields(names, numeric, find, {*others, *not_losses}, identifiers)
    if both := set(others) & set(fields) or set(weights) & set(key_fields):
        raise ValueError(
            f"column {names[min(both)]!r} cannot be both a sample and its weights or key"
        )
    repeats = Counter(names)
    titles = [
        name if name and repeats[name] == 1 else f"column {k + 1}" for k, name in enumerate(names)
    ]
    every, left = fields + others, dict[str, list[str]]()
    unread = sorted(set(range(len(names))).difference(every))
    for k in unread:
        why = "identifiers" if k in identifiers else "not losses" if k in not_losses else "unnamed"
        why = "not asked for" if not chosen_here else why if numeric[k] else "not numbers"
        left.setdefault(why, []).extend([titles[k]] * bool(names[k] or numeric[k]))
    omitted = "".join(f"; left out {listed(each)} ({why})" for why, each in left.items() if each)
    options.note(f"read {listed([titles[k] for k in every])}{omitted}")
    _advise(names, [k for k in unread if numeric[k]], fields, found._replace(roles=roles), options)
    rows = {k: row for row, k in enumerate(every)}
    return Selection(
        [titles[k] for k in fields],
        every,
        [titles[k] for k in every],
        [CellKind.AMOUNT] * len(fields + weights)
        + [_kind(k, numeric[k], k in keys.values(), roles) for k in key_fields],
        {name: rows[k] for name, k in keys.items()},
        roles.moved(rows),
        found,
    )
