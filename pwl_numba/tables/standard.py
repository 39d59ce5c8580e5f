"""Recognise the columns of catastrophe models' tables, by their names.

These are the period and event loss tables of the Open Results Data standard, and the older tables
of the Oasis framework.
"""

from collections.abc import Collection
from typing import NamedTuple

from pwl_numba.samples.column_names import is_date, is_event, letters

#: Rows that differ in one of these columns are different estimates of the same loss.
_ESTIMATES = ("sampletype", "quantile", "epcalc", "eptype")


class Roles(NamedTuple):
    """The places of the columns that have a fixed meaning."""

    period: tuple[int, ...] = ()
    weight: int | None = None  #: each period's probability
    sample: int | None = None  #: the number of the draw; a negative one marks a statistic
    summary: int | None = None  #: the part of the portfolio
    estimates: tuple[int, ...] = ()
    event: tuple[int, ...] = ()  #: an event's identifier and its date, if it may have several rows
    parts: tuple[int, ...] = ()  #: what may tell those rows apart, such as the peril

    def places(self) -> list[int]:
        """Return all the places."""
        single = (self.weight, self.sample, self.summary)
        return [
            *self.period,
            *(k for k in single if k is not None),
            *self.estimates,
            *self.event,
            *self.parts,
        ]

    def moved(self, rows: dict[int, int]) -> "Roles":
        """Return the same roles at other places."""
        weight, sample, summary = (None if k is None else rows[k] for k in self[1:4])
        several = ("period", "estimates", "event", "parts")
        moved = {name: tuple(rows[k] for k in getattr(self, name)) for name in several}
        return Roles(weight=weight, sample=sample, summary=summary, **moved)


class Standard(NamedTuple):
    """What a table's names say about it."""

    roles: Roles
    loss: int | None  #: the column to read if none is asked for
    rate: int | None  #: the column of each event's annual rate
    #: Whether it has `Period` and `PeriodWeight`, and is totalled by them.
    has_periods: bool
    #: Whether it also has `SampleId`, `SummaryId` and `Loss`: a sampled period loss table.
    is_sampled: bool


def recognise(
    names: list[str],
    numeric: list[bool],
    period: tuple[int, ...],
    amounts: Collection[int],
    by_rows: bool,
) -> Standard:
    """Find the roles, given the columns named as periods, and those named as losses or weights.

    `by_rows` says that the user has weighted the rows, so that they are not to be totalled.
    """
    places = {letters(name): k for k, name in reversed(list(enumerate(names)))}

    def number(*choices: str) -> int | None:
        found = (places[name] for name in choices if name in places)
        return next((k for k in found if numeric[k] and k not in amounts), None)

    own, weight = number("period"), number("periodweight")
    sample, summary = number("sampleid", "sidx"), number("summaryid")
    is_sampled = None not in (own, weight, sample, summary) and "loss" in places
    if own is not None and weight is not None and (is_sampled or not (period or by_rows)):
        period = (own,)
    of_events = bool(period) or not places.keys().isdisjoint(("eventid", "summaryid", "periodno"))
    estimates = [places[name] for name in _ESTIMATES if name in places and of_events]
    is_older = not places.keys().isdisjoint(("summaryid", "periodno", "sidx"))
    if (is_older or {"eventid", "mean"} <= places.keys()) and (kind := number("type")) is not None:
        estimates.append(kind)
    estimates = [k for k in estimates if k not in amounts and k not in period]
    has_periods = weight is not None and own in period
    loss = next((places[name] for name in ("loss", "meanloss") if name in places), None)
    return Standard(
        Roles(period, weight if period else None, sample, summary, tuple(estimates)),
        loss if has_periods else None,
        number("eventrate"),
        has_periods,
        is_sampled,
    )


def with_events(found: Standard, names: list[str], descriptive: list[int]) -> Roles:
    """Return the roles with the columns that make one event of several rows, if there are any.

    `descriptive` are the identifiers and the columns of text that do not set groups apart.
    """
    roles = found.roles
    taken = set(roles.places()) - (set() if found.is_sampled else {roles.summary})
    free = [k for k in descriptive if k not in taken]
    event = [k for k in free if is_event(names[k]) or is_date(names[k])]
    parts = [k for k in free if k not in event and names[k]]
    if parts and any(is_event(names[k]) for k in event):
        return roles._replace(event=tuple(event), parts=tuple(parts))
    return roles
