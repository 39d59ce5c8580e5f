"""Objects that say what they are made of. Storing and comparing them are walks over that."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

#: The package's own kinds, by name. A stored model can name no other.
KINDS: dict[str, type["Composite"]] = {}


class Composite:
    """An object that can be rebuilt from its arguments."""

    #: The object that it describes, if that is not itself. Two descriptions of one are one part.
    _stands_for: Any = None

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("pwl_numba."):
            KINDS[cls.__name__] = cls

    def _arguments(self) -> dict[str, Any]:
        """Return its arguments by name: plain values, other composites, and lists or dicts.

        A dataclass needs no method of its own.
        """
        if not dataclasses.is_dataclass(self):
            raise NotImplementedError
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> Any:
        """Undo `_arguments`. They may come from a file, so they must be checked."""
        return cls(**arguments)


def is_own(item: Any) -> bool:
    """Tell whether an object is one of the package's own composites, and no user's subclass."""
    return KINDS.get(type(item).__name__) is type(item)


def alike(first: Any, second: Any) -> bool:
    """Tell whether two models are made of the same parts in the same way."""
    known: dict[tuple[int, int], Any] = {}  # a part that is used twice is compared once

    def same(a: Any, b: Any) -> bool:
        if a is b or (id(a), id(b)) in known:
            return True
        if found := _same_arguments(a, b, same):
            known[id(a), id(b)] = a, b  # held, so that no later object takes their ids
        return found

    return same(first, second)


def _same_arguments(a: Any, b: Any, same: Callable[[Any, Any], bool]) -> bool:
    if is_own(a) or is_own(b):
        return type(a) is type(b) and same(a._arguments(), b._arguments())
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return same(list(a.items()), list(b.items()))
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return bool(a == b)
