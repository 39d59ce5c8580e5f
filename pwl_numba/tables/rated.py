"""Read a table of events with rates, such as Open Results Data's moment event loss table."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np

from pwl_numba.core.jit import Floats
from pwl_numba.risks.events import MOST_EVENTS
from pwl_numba.samples.column_names import letters, listed
from pwl_numba.tables import read
from pwl_numba.tables.options import ReadOptions

#: The usual names of each column, from the most specific down.
_NAMES = {
    "rate": ("eventrate", "annualrate", "rate", "frequency"),
    "mean": ("meanloss", "perspvalue", "mean", "expectedloss", "loss"),
    "sd": ("sdloss", "sd", "stddev", "stdev", "std", "standarddeviation"),
    "exposure": ("maxloss", "exposure", "expvalue", "exposurevalue", "exp"),
    "event": ("eventid", "event", "id"),
}
#: Some tables split the deviation into an independent and a correlated part, which add up.
_SPLIT_SD = ("stddevi", "stddevc"), ("sdevi", "sdevc"), ("sdi", "sdc")


class _Columns:
    """Finds the columns that the user has not named."""

    def __init__(self, given: Mapping[str, Sequence[str]], options: ReadOptions) -> None:
        self.found, self._note = {role: list(given.get(role, ())) for role in _NAMES}, options.note

    def __call__(self, names: list[str], numeric: list[bool]) -> tuple[str, ...]:
        known, found = {letters(name): name for name in reversed(names)}, self.found
        for pair in _SPLIT_SD:
            if not found["sd"] and set(pair) <= known.keys():
                found["sd"] = [known[key] for key in pair]
        for role, keys in _NAMES.items():
            found[role] = found[role] or [known[key] for key in keys if key in known][:1]
        found["event"] = [name for name in found["event"] if numeric[names.index(name)]]
        required = ["rate", "mean", "exposure"] if found["sd"] else ["rate", "mean"]
        for role in required:
            if not found[role]:
                raise ValueError(
                    f"has no column for the {role}; name one of {listed(names)} with --{role}"
                )
        if not found["sd"]:
            self._note("found no column of deviations, so each event loses its mean; see --sd")
        return tuple(name for chosen in found.values() for name in chosen)


def _require_one_row_each(events: Floats, group: str) -> None:
    values, counts = np.unique(events, return_counts=True)
    if counts.max(initial=0) > 1:
        raise ValueError(
            f"event {values[counts.argmax()]:.15g} has {counts.max()} rows{group}, which would "
            "count as separate events; keep them apart with --by or --where, or add them up first"
        )


def read_events(
    path: str, options: ReadOptions, given: Mapping[str, Sequence[str]]
) -> dict[str, dict[str, Floats]]:
    """Return each group's arguments for `Compound.from_events`. `given` names some columns."""
    columns, groups, rows = _Columns(given, options), dict[str, list[Floats]](), 0
    for batch in read.read_batches(path, dataclasses.replace(options, choose=columns)):
        names, width = list(batch), sum(map(len, columns.found.values()))
        for k in range(0, len(names), width):
            # A sample is named by its column and then its group, as in "Rate, Peril=wind".
            group = re.sub(r"^.*?(?=, [^,]+=|$)", "", names[k], count=1)
            groups.setdefault(group, []).append(
                np.array([batch[n].values for n in names[k : k + width]])
            )
            rows += groups[group][-1].shape[1]
        if rows > MOST_EVENTS * len(groups):
            raise ValueError(f"{path}: has more than the limit of {MOST_EVENTS:,} events")
    tables = {}
    for group, parts in sorted(groups.items()):
        values = iter(np.hstack(parts))
        table = {
            role: np.sum([next(values) for _ in names], axis=0)
            for role, names in columns.found.items()
            if names
        }
        with read.about(path):
            _require_one_row_each(table.pop("event", np.empty(0)), group)
        tables[group.removeprefix(", ") or "events"] = table
    return tables
