"""Refuse a result that cannot fit in memory, before any of it is allocated."""

import contextlib
import itertools
import os

from pwl_numba.core.threads import control_groups

_LIMIT_FILES = "memory.max", "memory.limit_in_bytes"
_NO_LIMIT = 2.0**44  # bytes, if the system tells nothing
_SHARE = 0.8  # of the memory; the rest is for the program and the work


def _most_bytes() -> float:
    """Return the least of the machine's memory, a container's limit and the process's own."""
    limits = [_NO_LIMIT]
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for folder, name in itertools.product(control_groups("memory"), _LIMIT_FILES):
        with contextlib.suppress(OSError, ValueError):  # no such file, or the word "max"
            limits.append(int((folder / name).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse to make something of so many bytes, if they cannot fit."""
    if size > _SHARE * (most := _most_bytes()):
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and there are {most / 1e9:,.1f} GB of "
            f"memory; {remedy}"
        )
