"""A model as a flat list of parts, each of which names earlier ones; see docs/format.md."""

import importlib
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pwl_numba.core import accuracy
from pwl_numba.core.checks import prefixed
from pwl_numba.core.composite import KINDS, is_own
from pwl_numba.distributions.base import Distribution, checked_parts
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.transforms.base import as_transform
from pwl_numba.storage import results

#: The longest chain of parts, and the most parts that there may be if each is counted as often as
#: it is used. A short file could otherwise stand for a model that never finishes loading.
MOST_DEPTH, MOST_EXPANDED = 60, 100_000
#: Importing these is what fills `KINDS`.
_MODULES_OF_KINDS = "aggregation.models.risk_sum", "reinsurance", "severities"
_INFINITIES = {"inf": math.inf, "-inf": -math.inf}


def _require_limits(depth: int, expanded: int) -> None:
    if depth > MOST_DEPTH:
        raise ValueError(f"the model is nested deeper than the limit of {MOST_DEPTH} parts")
    if expanded > MOST_EXPANDED:
        raise ValueError(
            f"the model has more than the limit of {MOST_EXPANDED:,} parts, if each is counted as "
            "often as it is used"
        )


def _references(value: Any) -> Iterator[Any]:
    """Yield the numbers of the parts that a stored value names."""
    if isinstance(value, dict) and value.keys() == {"part"}:
        yield value["part"]
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            if isinstance(inner, dict | list):
                yield from _references(inner)


def _check_size(parts: list[Any], model: Any) -> None:
    """Refuse parts that name later ones, or that make too large a model."""
    depths: list[int] = []
    sizes: list[int] = []
    for entry in [*parts, model]:
        used = list(_references(entry))
        if not all(type(k) is int and 0 <= k < len(sizes) for k in used):
            raise ValueError("a part may name only parts that come before it, by their numbers")
        _require_limits(max((depths[k] for k in used), default=0), sum(sizes[k] for k in used))
        depths.append(1 + max((depths[k] for k in used), default=0))
        sizes.append(1 + sum(sizes[k] for k in used))


class _Encoder:
    """Turns objects into parts. One that is met again is not stored again."""

    def __init__(self) -> None:
        self.parts: list[dict[str, Any]] = []
        self._numbers: dict[int, tuple[int, Any]] = {}  # by id; the object is held so that it lasts

    def value(self, item: Any, depth: int) -> Any:
        """Return a value as JSON holds it."""
        if item is None or isinstance(item, str | bool):
            return item
        if isinstance(item, numbers.Integral):
            return int(item)
        if isinstance(item, numbers.Real):
            return {"number": str(float(item))} if math.isinf(item) else float(item)
        if isinstance(item, Mapping):
            values = [self.value(each, depth) for each in item.values()]
            return {"names": list(map(results.as_name, item)), "values": values}
        if isinstance(item, np.ndarray) and item.dtype == float and np.isfinite(item).all():
            return item.tolist()
        if isinstance(item, list | tuple | np.ndarray):
            return [self.value(each, depth) for each in item]
        key = id(getattr(item, "_stands_for", None) or item)
        if key not in self._numbers:
            _require_limits(depth, 0)
            self.parts.append(self._fields(item, depth + 1))
            self._numbers[key] = len(self.parts) - 1, item
        return {"part": self._numbers[key][0]}

    def _fields(self, item: Any, depth: int) -> dict[str, Any]:
        if isinstance(item, PiecewiseLinear):
            return results.fields_of(item) | self._sources(item, depth)
        if results.is_result(item):
            return results.fields_of(item)
        if not is_own(item):
            raise TypeError(
                f"a {type(item).__name__} cannot be saved, since a file holds no code. Replace the "
                "distribution that it is or belongs to by a table: as_distribution(it).to_pwl()"
            )
        arguments = item._arguments().items()
        return {"type": type(item).__name__} | {k: self.value(v, depth) for k, v in arguments}

    def _sources(self, table: PiecewiseLinear, depth: int) -> dict[str, Any]:
        """Return the fields for what a table answers from, and for what it was made of."""
        if table._origin is None:
            if not table._recipe:
                return {}
            step, parts = table._recipe
            return {"step": self.value(step.as_tuple(), depth), "parts": self.value(parts, depth)}
        before = len(self.parts)
        try:
            return {"origin": self.value(table._origin, depth)}
        except (TypeError, ValueError) as error:
            del self.parts[before:]
            self._numbers = {k: kept for k, kept in self._numbers.items() if kept[0] < before}
            if not np.isfinite(table._origin.support()).all():
                accuracy.warn(
                    "a table was saved without the distribution that it was made from, as "
                    f"{str(error).partition('. ')[0]}. Once loaded, its variance and its prices "
                    "leave out the tail beyond its last point",
                    accuracy.InputWarning,
                )
            return {}


def encoded(stored: Any) -> tuple[list[dict[str, Any]], Any]:
    """Return the parts of an object or a dict of objects, and the value that names them."""
    for item in stored.values() if isinstance(stored, dict) else [stored]:
        if not (is_own(item) or results.is_result(item)):
            raise TypeError(
                f"a {type(item).__name__} cannot be saved; pass a distribution, a joint table, a "
                "copula, a programme or a cession. Use compress on a sample, and "
                "as_distribution(it).to_pwl() on a class of your own"
            )
    encoder = _Encoder()
    model = encoder.value(stored, 1)
    _check_size(encoder.parts, model)
    return encoder.parts, model


def _value(stored: Any, made: list[Any]) -> Any:
    """Undo `_Encoder.value`."""
    if isinstance(stored, list):
        return [_value(each, made) for each in stored]
    if not isinstance(stored, dict):
        return stored
    if stored.keys() == {"part"}:
        return made[stored["part"]]
    if stored.keys() == {"number"} and stored["number"] in tuple(_INFINITIES):
        return _INFINITIES[stored["number"]]
    names, values = stored.get("names"), stored.get("values")
    if not (isinstance(names, list) and isinstance(values, list)):
        raise ValueError(f"{stored!r:.60} is neither a part, a number nor a mapping")
    if not len(set(map(results.as_name, names))) == len(names) == len(values):
        raise ValueError("a mapping needs a name of its own for each value")
    return dict(zip(names, _value(values, made), strict=True))


def _result(entry: dict[str, Any], made: list[Any]) -> Any:
    result = results.from_fields(entry)
    if isinstance(result, PiecewiseLinear) and "origin" in entry:
        if not isinstance(origin := _value(entry["origin"], made), Distribution):
            raise ValueError("the origin of a table must be a distribution")
        vars(result)["_origin"] = origin
    if isinstance(result, PiecewiseLinear) and "step" in entry:
        step, parts = (_value(entry.get(key), made) for key in ("step", "parts"))
        vars(result)["_recipe"] = as_transform(step), checked_parts(parts)
    return result


def _part(entry: Any, made: list[Any]) -> Any:
    kind = results.typed(entry, {"type": str}, "it")["type"]
    if kind in results.TYPES:
        return _result(entry, made)
    if kind not in KINDS:
        raise ValueError(f"the type {kind!r:.60} is not known; is the file from a newer pwl_numba?")
    arguments = {key: _value(value, made) for key, value in entry.items() if key != "type"}
    try:
        return KINDS[kind]._from_arguments(**arguments)
    except (LookupError, AttributeError, NotImplementedError, ArithmeticError) as error:
        raise ValueError(f"the fields of a {kind} are damaged ({error!r:.80})") from error


def decoded(parts: Any, model: Any) -> Any:
    """Undo `encoded`, and check everything."""
    if not isinstance(parts, list) or not isinstance(model, dict):
        raise ValueError("must hold a list of 'parts', and a 'model' that names some")
    _check_size(parts, model)
    for name in _MODULES_OF_KINDS:
        importlib.import_module(f"pwl_numba.{name}")
    made: list[Any] = []
    for number, entry in enumerate(parts):
        with prefixed(f"part {number}: "):
            made.append(_part(entry, made))
    stored = _value(model, made)
    items = stored.values() if isinstance(stored, dict) else [stored]
    if not all(is_own(item) or results.is_result(item) for item in items):
        raise ValueError("its 'model' must name a part, or map names to parts")
    return stored
