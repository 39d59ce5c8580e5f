"""Print a model as a tree."""

import itertools
from collections.abc import Iterator
from typing import Any

_MOST_BRANCHES, _MOST_LINES = 30, 120


def _lines(model: Any, indent: str) -> Iterator[str]:
    branches = list(model._branches().items())
    shown, hidden = branches[:_MOST_BRANCHES], len(branches) - _MOST_BRANCHES
    for k, (name, part) in enumerate(shown, 1):
        is_last = k == len(branches)
        yield f"{indent}{'└' if is_last else '├'}─ {name}: {part._title()}"
        yield from _lines(part, indent + ("   " if is_last else "│  "))
    if hidden > 0:
        yield f"{indent}└─ and {hidden:,} more"


def as_tree(model: Any) -> str:
    """Return a line for a distribution, and below it one for each of its parts."""
    lines = list(itertools.islice(_lines(model, ""), _MOST_LINES + 1))
    if len(lines) > _MOST_LINES:
        lines[-1] = "..."
    return "\n".join([model._title(), *lines])
