"""The numba options, in one place."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from pwl_numba.core import cache, interpreter

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
#: Kernels cast their integers: to unsigned, which drops the test for a negative index, or to int64,
#: which keeps a literal from compiling a signature of its own.
Integer = int | np.integer
Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Kernels are plain loops and never C callbacks, so these two steps only cost compile time.
    "no_rewrites": True,
    "no_cfunc_wrapper": True,
}


def _cached(function: Function, **options: Any) -> Function:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT hands the function back
        cache.attach(compiled, function)
        interpreter.instead_of_compiling(compiled, partial(cache.holds, compiled))
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use with strict IEEE arithmetic, release the GIL, and cache on disk."""
    return _cached(function)


def reordering_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered and fused, which lets them vectorise.

    Such a kernel must not hold or call a compensated sum.
    """
    return _cached(function, fastmath={"contract", "reassoc"})


def _inner(function: Function, **options: Any) -> Function:
    options["no_cpython_wrapper"] = True
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def stage(function: Function) -> Function:
    """Paste a function into the one kernel that calls it, which saves compile time."""
    return _inner(function, inline="always")


def helper(function: Function) -> Function:
    """Compile a small function into the kernels that call it; Python cannot call it.

    Its arithmetic stays strict, even inside a `reordering_kernel`. It counts no references, so it
    can neither make an array nor return one.
    """
    return _inner(function, forceinline=True, fastmath=False, _nrt=False)


def fused_helper(function: Function) -> Function:
    """Like `helper`, but a multiplication and an addition may be fused."""
    return _inner(function, forceinline=True, fastmath={"contract"}, _nrt=False)


@contextlib.contextmanager
def when_compiling(tell: Callable[[bool], object]) -> Iterator[None]:
    """Call ``tell(True)`` when the compiler starts, and ``tell(False)`` when it ends."""
    from numba.core import event

    class Listener(event.Listener):
        depth = 0  # a kernel's helpers are compiled inside it

        def on_start(self, _: Any) -> None:
            self.depth += 1
            tell(True)

        def on_end(self, _: Any) -> None:
            self.depth -= 1
            tell(self.depth > 0)

    with event.install_listener("numba:compile", Listener()):
        yield


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only view. Users' arrays reach kernels so, which keeps to one signature."""
    view = array.view()
    view.flags.writeable = False
    return view


#: Stands for "every weight is 1".
NO_WEIGHTS: Floats = frozen(np.empty(0))
