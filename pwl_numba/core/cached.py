"""Keep results without holding a lock while they are computed.

The cached property of Python 3.11 holds one lock for all instances of a class. Threads that work
on different objects then wait for each other, and one that waits for a helper can wait for ever.
"""

import functools
import sys
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, TypeVar

__all__ = ["Memo", "cached_property"]

Value = TypeVar("Value")

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """Computes a value on first use. Of two threads that do so at once, the first wins."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


class Memo:
    """Keeps results by key. Of two threads that make one at once, the first wins."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def __call__(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return what is kept under a key, making it first if need be."""
        if key in self._kept:
            return self._kept[key]
        return self._kept.setdefault(key, make())
