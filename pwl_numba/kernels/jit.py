"""The numba options, in one place."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
#: Kernels cast their integers: to unsigned, which drops the test for a negative index, or to int64,
#: which keeps a literal from compiling a signature of its own.
Integer = int | np.integer
Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_IMPORT = re.compile(rb"^from pwl_numba\.kernels\.(\w+) import", re.MULTILINE)
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Kernels are plain loops and never C callbacks, so these two steps only cost compile time.
    "no_rewrites": True,
    "no_cfunc_wrapper": True,
}


@functools.cache
def _fingerprint(path: Path) -> str:
    """Hash a kernel file together with every kernel file that it imports."""
    source = path.read_bytes()
    digest = hashlib.sha256(source + repr(vars(numba.config)["BOUNDSCHECK"]).encode())
    for name in _KERNEL_IMPORT.findall(source):
        digest.update(_fingerprint(path.with_name(f"{name.decode()}.py")).encode())
    return digest.hexdigest()[:10]


def _cached(function: Function, **options: Any) -> Function:
    # Numba checks only a function's own file before it reuses cached code. It names the cache
    # entry after __qualname__, so the fingerprint retires callers of an edited helper too.
    try:
        function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename))
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except (OSError, RuntimeError):  # no source file, or no writable folder for a cache
        compiled = numba.njit(**_OPTIONS, **options)(function)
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


def use_wide_vectors() -> None:
    """Let the calling kernel use 512-bit vectors where they exist; LLVM stops at 256 unasked.

    A helper is vectorised before it is inlined, so it must ask too.
    """


@intrinsic
def _prefer_wide_vectors(_context: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        # llvmlite's own `add` knows no attributes that have values.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.types.void(), generate


@overload(use_wide_vectors, inline="always")
def _compile_wide_vectors() -> Any:
    prefer: Any = _prefer_wide_vectors
    return lambda: prefer()


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only view. Users' arrays reach kernels so, which keeps to one signature."""
    view = array.view()
    view.flags.writeable = False
    return view


#: Stands for "every weight is 1".
NO_WEIGHTS: Floats = frozen(np.empty(0))
