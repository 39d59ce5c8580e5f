"""Run a process's first few jobs as plain Python, if their kernels are not compiled yet.

Compiling takes many seconds, and interpreting a small job takes a fraction of one. Only kernels
with strict arithmetic are interpreted, so the bits are the same. Once interpreting has taken
`BUDGET` seconds, the next job is compiled as usual.
"""

import contextlib
import contextvars
import functools
import math
import time
import types
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")

BUDGET = 1.5  #: seconds; about a tenth of what compiling the same kernels takes
_OVERRUN = 3  # times the budget; a job that takes longer is finished compiled
_MOST_ENTRIES = 1 << 17  # a kernel that gets a longer array is compiled at once

_is_allowed = contextvars.ContextVar("is_allowed", default=False)
_spent = 0.0


class _Failed(Exception):
    """Python could not do what the compiled kernel does, such as dividing by zero."""


class _NotStrict(Exception):
    """The compiled kernel may reorder or fuse its arithmetic, which changes its last bits."""


def stop() -> None:
    """Compile every kernel from now on."""
    global _spent
    _spent = math.inf


def first_job(job: Callable[[], Result]) -> Result:
    """Do a job that has no side effects, with interpreted kernels if that is still quicker."""
    if _spent >= BUDGET:
        return job()
    token = _is_allowed.set(True)
    try:
        return job()
    except _Failed:
        _is_allowed.set(False)
        return job()
    finally:
        _is_allowed.reset(token)


@functools.cache
def in_python(compiled: Any) -> Callable[..., Any]:
    """Return a kernel's Python function, set to call the Python functions of its helpers."""
    if compiled.targetoptions.get("fastmath"):
        raise _NotStrict
    source = compiled.py_func
    names = dict(source.__globals__)
    for name in source.__code__.co_names:
        if hasattr(names.get(name), "py_func"):
            names[name] = in_python(names[name])
    return types.FunctionType(source.__code__, names, source.__name__, source.__defaults__)


def _largest(argument: Any) -> int:
    if isinstance(argument, tuple):
        return max(map(_largest, argument), default=0)
    return getattr(argument, "size", 0)


def _timed(function: Callable[..., Any], *arguments: Any) -> Any:
    global _spent
    start = time.thread_time()
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except Exception as error:
        raise _Failed from error
    finally:
        _spent += time.thread_time() - start


def instead_of_compiling(compiled: Any, is_cached: Callable[[], bool]) -> None:
    """Let a kernel be interpreted inside `first_job`.

    Numba calls the method that is replaced here when a kernel has no compiled code in memory, and
    then calls what it returns. If that ever changes, kernels are simply compiled.
    """
    usual: Any = getattr(compiled, "_compile_for_args", None)

    def choose(*arguments: Any, **named: Any) -> Any:
        is_small = _is_allowed.get() and _largest(arguments) <= _MOST_ENTRIES
        if is_small and _spent < _OVERRUN * BUDGET and not named and not is_cached():
            with contextlib.suppress(_NotStrict):
                return functools.partial(_timed, in_python(compiled))
        return usual(*arguments, **named)

    if usual is not None:
        vars(compiled)["_compile_for_args"] = choose
