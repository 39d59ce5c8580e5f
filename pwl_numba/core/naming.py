"""Give public classes their public names, and keep the names that old pickles use."""

import pkgutil
import sys
import types
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def public(module: str = "pwl_numba") -> Callable[[Class], Class]:
    """Make pickles and messages name a class by its public module, so that its file may move."""

    def rename(cls: Class) -> Class:
        cls.__module__ = module
        return cls

    return rename


def moved(old_module: str, **places: str) -> None:
    """Let old pickles find classes in a module that is gone. Each place is "module:name"."""

    def find(name: str) -> Any:
        if name not in places:
            raise AttributeError(f"module {old_module!r} has no attribute {name!r}")
        return pkgutil.resolve_name(places[name])

    module = sys.modules[old_module] = types.ModuleType(old_module)
    vars(module)["__getattr__"] = find
