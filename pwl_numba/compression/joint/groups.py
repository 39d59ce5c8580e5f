"""Check the groups of lines that a user names."""

import unicodedata
from collections.abc import Mapping
from typing import Any

MOST_GROUPS = 200


def members_of(groups: Any, names: list[Any]) -> dict[Any, tuple[Any, ...]]:
    """Return each group's lines."""
    if not isinstance(groups := {} if groups is None else groups, Mapping):
        raise TypeError("groups must map each group's name to a list of columns")
    if len(groups) > MOST_GROUPS:
        raise ValueError(f"groups has {len(groups):,} entries; the limit is {MOST_GROUPS}")

    def spelled(name: Any) -> Any:
        return unicodedata.normalize("NFC", name) if isinstance(name, str) else name

    known, found = {spelled(name): name for name in names}, {}
    for group, members in groups.items():
        if isinstance(members, str) or not hasattr(members, "__iter__"):
            raise TypeError(f"group {group!r} must be a list of columns, not {members!r:.60}")
        listed = list(map(spelled, members))
        if strangers := [name for name in listed if name not in known]:
            raise ValueError(
                f"group {group!r} has the member {strangers[0]!r}, which is not a column; the "
                f"columns are {names!r:.200}"
            )
        if not listed or len(set(listed)) < len(listed):
            raise ValueError(f"group {group!r} must list at least one column, and each only once")
        if spelled(group) in known:
            raise ValueError(f"group {group!r} has the name of a column; rename it")
        found[group] = tuple(known[name] for name in listed)
    return found
