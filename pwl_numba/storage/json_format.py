"""The stored JSON format; docs/format.md specifies it."""

import json
import re
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.core.version import VERSION as PACKAGE_VERSION
from pwl_numba.storage import models, results
from pwl_numba.storage.figures import checked_figures, computed

#: The newest version. A file gets the oldest that can hold it, so that older releases open it.
VERSION = 4
MOST_NESTING = 8
_STRINGS = re.compile(r'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)


class Contents(NamedTuple):
    """What a file holds."""

    stored: Any  #: one object, or a dict of them
    figures: list[dict[str, Any]]


def _entry(fields: dict[str, Any], indent: str) -> str:
    lines = [
        f'{indent}  "{key}": {json.dumps(value, allow_nan=False, default=np.ndarray.tolist)}'
        for key, value in fields.items()
    ]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _list(entries: list[dict[str, Any]]) -> str:
    return "[\n" + ",\n".join("    " + _entry(entry, "    ") for entry in entries) + "\n  ]"


def _document(fields: dict[str, Any]) -> str:
    lines = [f'  "{key}": {text}' for key, text in ({"format": '"pwl_numba"'} | fields).items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _as_results(stored: Any) -> str:
    """Return a file of version 1 to 3."""
    if not isinstance(stored, dict):
        entry = _entry(results.fields_of(stored), "  ")
        return _document({"version": results.version_of(stored), "distribution": entry})
    entries = [{"name": name, **results.fields_of(dist)} for name, dist in stored.items()]
    version = max(map(results.version_of, stored.values()), default=1)
    return _document({"version": version, "distributions": _list(entries)})


def dumps(stored: Any, levels: Any = None) -> str:
    """Return the text of a file, one field a line. Its floats read back exactly."""
    items = list(stored.values()) if isinstance(stored, dict) else [stored]
    may_be_older = levels is None and all(map(results.is_result, items))
    if may_be_older and all(getattr(item, "_origin", None) is None for item in items):
        return _as_results(stored)
    parts, model = models.encoded(stored)
    if may_be_older and not any("origin" in part for part in parts):  # none could be stored
        return _as_results(stored)
    figures = [] if levels is None else computed(stored, levels)
    fields = {"version": VERSION, "package_version": json.dumps(PACKAGE_VERSION)}
    fields |= {"model": json.dumps(model), "parts": _list(parts)}
    return _document(fields | ({"figures": _list(figures)} if figures else {}))


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise ValueError("repeats a field in one object")
    return fields


def _parse(text: str) -> Any:
    if not text.lstrip().startswith("{"):
        raise ValueError(
            "is not a pwl_numba file" if text.strip() else "is empty; was it truncated?"
        )
    depth = 0
    for bracket in re.finditer(r"[][{}]", _STRINGS.sub("", text)):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MOST_NESTING:
            raise ValueError(
                f"is nested deeper than the limit of {MOST_NESTING}, so it is not a pwl_numba file"
            )
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except json.JSONDecodeError as error:
        state = "truncated" if depth > 0 else "damaged"
        raise ValueError(
            f"is {state} (line {error.lineno}: {error.msg}); restore it from a copy"
        ) from error


def loads(text: str) -> Contents:
    """Read and validate the text of a file."""
    document = _parse(text)
    if document.get("format") != "pwl_numba":
        raise ValueError("is JSON, but not a pwl_numba file")
    version = results.typed(document, {"version": int}, "the file")["version"]
    if not 1 <= version <= VERSION:
        remedy = (
            "is from a newer pwl_numba; upgrade to read it" if version > VERSION else "is damaged"
        )
        raise ValueError(f"has format version {version}, not 1 to {VERSION}: it {remedy}")
    if version == VERSION:
        stored = models.decoded(document.get("parts"), document.get("model"))
        return Contents(stored, checked_figures(document.get("figures", [])))
    if ("distribution" in document) == isinstance(document.get("distributions"), list):
        raise ValueError("must hold either a 'distribution' or a list of 'distributions'")
    if "distribution" in document:
        return Contents(results.from_fields(document["distribution"]), [])
    entries = results.named(document["distributions"]).items()
    return Contents({name: results.from_fields(entry) for name, entry in entries}, [])
