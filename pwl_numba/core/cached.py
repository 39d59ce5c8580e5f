"""A cached property that takes no lock.

That of Python 3.11 holds one lock for all instances of a class. Threads that work on different
objects then wait for each other, and one that waits for a helper thread can wait for ever.
"""

import functools
import sys
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """Computes a value on first use. Of two threads that do so at once, the first wins."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))
