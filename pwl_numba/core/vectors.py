"""Three speed-ups that numba has no words for, written in LLVM's own language.

Each has a plain twin. A small probe is compiled before each is used, and the twin takes over if
that fails, so a change in numba or llvmlite can only cost speed.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from pwl_numba.core.jit import Floats

#: A loop that streams floats from memory asks for them so many ahead. Processors do that by
#: themselves, but not far enough to hide the wait.
STREAM_AHEAD = 1024


def processor() -> tuple[str, Any]:
    """Return LLVM's name for this processor and a mapping of its features; empty if unknown."""
    try:
        from llvmlite import binding

        return binding.get_host_cpu_name(), binding.get_host_cpu_features()
    except (AttributeError, ImportError, RuntimeError):
        return "", {}


def aligned_empty(shape: tuple[int, ...]) -> Floats:
    """Return an array that starts on a cache line of eight floats, as NumPy's seldom do."""
    room = np.empty(math.prod(shape) + 8)
    first = -room.ctypes.data // room.itemsize % 8
    return room[first : first + math.prod(shape)].reshape(shape)


def prefer_vectors() -> None:
    """Help LLVM to vectorise the calling function.

    It may then use 512-bit vectors where they exist; it stops at 256 unasked. A helper is
    vectorised before it is inlined, so it must ask too.

    By asking, a helper also promises that no array it writes to overlaps another of its arguments.
    That lets a loop vectorise although it looks values up in a table.
    """


def prefetch(array: NDArray[Any], index: int, once: bool) -> None:
    """Start to load an entry into the cache, without waiting.

    `index` counts entries in the order of memory, and may lie past the array's end. What is read
    only `once` does not push other data out of the last cache.
    """


def add_and_raise(table: Floats, row: Any, x: float, a: float, slope: float, b: float) -> None:
    """Add a and slope x + b to the first two of a row's four entries; raise the others to -x and x.

    `slope` is 0 or 1. An x that is not finite may turn both sums into NaN.
    """
    table[row, 0] += a
    table[row, 1] += slope * x + b
    table[row, 2] = -x if -x > table[row, 2] else table[row, 2]
    table[row, 3] = x if x > table[row, 3] else table[row, 3]


def _emit_prefer_vectors(context: Any, builder: Any, *_: Any) -> Any:
    from llvmlite import binding, ir

    function = builder.function
    # llvmlite's own `add` knows no attributes that have values.
    set.add(function.attributes, '"prefer-vector-width"="512"')
    if binding.get_process_triple().startswith("x86"):
        # On many processors a gather instruction is slower than a load for each lane. An older
        # LLVM cannot be told so, and there the look-ups stay as they are.
        if binding.llvm_version_info < (18,):
            return context.get_dummy_value()
        features = filter(None, [context.codegen()._tm_features, "+prefer-no-gather"])
        set.add(function.attributes, f'"target-features"="{",".join(features)}"')
    if not context.enable_nrt:  # else the pointers include reference counts, which are shared
        for argument in function.args:
            if isinstance(argument.type, ir.PointerType):
                argument.add_attribute("noalias")
    return context.get_dummy_value()


def _emit_prefetch(context: Any, builder: Any, signature: Any, args: Any) -> None:
    from llvmlite import ir

    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
    number = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
    function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    with builder.if_else(args[2]) as branches:
        for branch, locality in zip(branches, (0, 3), strict=True):
            with branch:  # the other two options say that it is data, and will be read
                builder.call(function, [address, number(0), number(locality), number(1)])


def _emit_add_and_raise(context: Any, builder: Any, signature: Any, args: Any) -> None:
    """Use one vector load and one store, where numba would emit four of each."""
    from llvmlite import ir

    vector, lane = ir.VectorType(ir.DoubleType(), 4), ir.IntType(32)
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    rows = builder.bitcast(data, vector.as_pointer())
    address = builder.gep(rows, [args[1]])
    x, a, slope, b = args[2:]
    copies, factors, terms = (
        ir.Constant(vector, v) for v in (None, [0.0, 0.0, -1.0, 1.0], [-0.0] * 4)
    )
    for k in range(4):
        copies = builder.insert_element(copies, x, lane(k))
    factors = builder.insert_element(factors, slope, lane(1))
    terms = builder.insert_element(builder.insert_element(terms, a, lane(0)), b, lane(1))
    # The products are exact, so fusing them with the sums changes no bit.
    new = builder.fadd(builder.fmul(copies, factors, flags=["contract"]), terms, flags=["contract"])
    old = builder.load(address, align=8)
    larger = builder.select(builder.fcmp_ordered(">", new, old), new, old)
    lanes = ir.Constant(ir.VectorType(lane, 4), [0, 1, 4 + 2, 4 + 3])  # two sums, two maxima
    builder.store(builder.shuffle_vector(builder.fadd(old, new), larger, lanes), address, 8)


@intrinsic
def _prefer_vectors(_context: Any) -> Any:
    return numba.types.void(), _emit_prefer_vectors


@intrinsic
def _prefetch(_context: Any, array: Any, index: Any, once: Any) -> Any:
    return numba.types.void(array, numba.types.int64, numba.types.boolean), _emit_prefetch


@intrinsic
def _add_and_raise(_context: Any, table: Any, row: Any, x: Any, a: Any, slope: Any, b: Any) -> Any:
    return numba.types.void(table, numba.types.uint64, x, a, slope, b), _emit_add_and_raise


_preferred: Any = _prefer_vectors
_fetch: Any = _prefetch
_packed: Any = _add_and_raise


def _probe_prefer_vectors(table: Floats) -> None:
    _preferred()
    table[1, 0] = table[1, 1] = table[1, 2] = 3.0


def _probe_prefetch(table: Floats) -> None:
    _fetch(table, 1000, True)
    table[1, 0] = table[1, 1] = table[1, 2] = 3.0


def _probe_add_and_raise(table: Floats) -> None:
    _packed(table, 1, -3.0, 2.0, 1.0, 5.0)


@functools.cache
def works(probe: Callable[[Floats], None]) -> bool:
    """Tell whether a probe compiles, and turns a second row of ones into 3, 3, 3, 1."""
    table = np.ones((2, 4))
    try:
        numba.njit(no_cfunc_wrapper=True, _nrt=False)(probe)(table)  # type: ignore[call-overload]
    except Exception:
        return False
    return table.tolist() == [[1, 1, 1, 1], [3, 3, 3, 1]]


@overload(prefer_vectors, inline="always")
def _compile_prefer_vectors() -> Any:
    return (lambda: _preferred()) if works(_probe_prefer_vectors) else (lambda: None)


@overload(prefetch, strict=False)
def _compile_prefetch(array: Any, index: Any, once: Any) -> Any:
    if not works(_probe_prefetch):
        return prefetch
    return lambda array, index, once: _fetch(array, index, once)


@overload(add_and_raise, strict=False)
def _compile_add_and_raise(*_types: Any) -> Any:
    if not works(_probe_add_and_raise):
        return add_and_raise
    return lambda table, row, x, a, slope, b: _packed(table, row, x, a, slope, b)
