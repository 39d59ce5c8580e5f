"""Give public classes their public names."""

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def public(module: str = "pwl_numba") -> Callable[[Class], Class]:
    """Make pickles and messages name a class by its public module, so that its file may move."""

    def rename(cls: Class) -> Class:
        cls.__module__ = module
        return cls

    return rename
