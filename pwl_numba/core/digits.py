"""Read all the digits of a number at once, as one vector of bytes.

As in `vectors`, each step is written in LLVM's own language and has a plain twin.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from pwl_numba.core.jit import Floats, Integer
from pwl_numba.core.vectors import works

Bytes = NDArray[np.uint8]
WINDOW = 32  #: bytes in a vector
MOST_DIGITS = 24  #: that `joined_digits` reads
_ZERO = ord("0")


def first_others(text: Bytes, at: Integer) -> tuple[int, int]:
    """Return how far from `at` the first two bytes lie that are not digits.

    `WINDOW` bytes must be left in the text. Those after them count as no digits.
    """
    first, second = WINDOW, WINDOW + 1
    for k in range(WINDOW - 1, -1, -1):
        if not _ZERO <= text[np.int64(at) + k] <= _ZERO + 9:
            first, second = k, first
    return first, second


def joined_digits(text: Bytes, end: Integer, count: int, decimals: int) -> tuple[int, int]:
    """Return the `count` digits before `end` as a multiple of 10**16 and the rest.

    One byte is skipped before the last `decimals` of them. `end` must be more than `WINDOW`.
    """
    high = low = 0
    for k in range(count, 0, -1):
        digit = int(text[np.int64(end) - k - (k > decimals)]) - _ZERO
        high, low = (10 * high + digit, low) if k > 16 else (high, 10 * low + digit)
    return high, low


def _lanes(bits: int, values: Any) -> Any:
    """Return a constant vector of `WINDOW` bytes, in lanes of so many bits."""
    from llvmlite import ir

    return ir.Constant(ir.VectorType(ir.IntType(bits), 8 * WINDOW // bits), values)


def _load(context: Any, builder: Any, signature: Any, args: Any, offset: int) -> Any:
    """Load a window of the text, with "0" taken from each byte."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    address, zeros = (
        builder.gep(data, [builder.add(args[1], args[1].type(offset))]),
        _lanes(8, _ZERO),
    )
    return builder.sub(
        builder.load(builder.bitcast(address, zeros.type.as_pointer()), align=1), zeros
    )


def _emit_first_others(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    from llvmlite import ir

    word, nonzero = ir.IntType(64), ir.IntType(1)(1)
    others = builder.icmp_unsigned(">", _load(context, builder, signature, args, 0), _lanes(8, 9))
    bits = builder.zext(builder.bitcast(others, ir.IntType(WINDOW)), word)
    bits = builder.or_(bits, word(0b11 << WINDOW))
    later = builder.and_(bits, builder.sub(bits, word(1)))
    found = [builder.cttz(each, nonzero) for each in (bits, later)]
    return context.make_tuple(builder, signature.return_type, found)


def _emit_joined_digits(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    from llvmlite import ir

    lane, word, back = ir.IntType(32), ir.IntType(64), _lanes(8, list(range(WINDOW))[::-1])

    def last(count: Any, chosen: Any, other: Any) -> Any:
        one = builder.insert_element(back, builder.trunc(count, ir.IntType(8)), lane(0))
        counts = builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(lane, WINDOW), None))
        return builder.select(builder.icmp_signed("<", back, counts), chosen, other)

    after, before = (_load(context, builder, signature, args, -WINDOW - k) for k in (0, 1))
    digits = last(args[2], last(args[3], after, before), _lanes(8, 0))
    # Multiplying by 10 * 2**8 + 1 adds ten times each byte to the next; and so on for wider lanes.
    for bits, ten in (16, 10), (32, 100):
        factor = _lanes(bits, (ten << bits // 2) + 1)
        digits = builder.mul(builder.bitcast(digits, factor.type), factor)
        digits = builder.lshr(digits, _lanes(bits, bits // 2))
    digits = builder.bitcast(digits, _lanes(64, 0).type)
    leading = builder.mul(builder.and_(digits, _lanes(64, 2**32 - 1)), _lanes(64, 10**4))
    eights = builder.add(leading, builder.lshr(digits, _lanes(64, 32)))
    high, middle, low = (builder.extract_element(eights, lane(k)) for k in (1, 2, 3))
    rest = builder.add(builder.mul(middle, word(10**8)), low)
    return context.make_tuple(builder, signature.return_type, [high, rest])


_INTEGER = numba.types.int64
_PAIR = numba.types.UniTuple(_INTEGER, 2)


@intrinsic
def _first_others(_context: Any, text: Any, at: Any) -> Any:
    return _PAIR(text, _INTEGER), _emit_first_others


@intrinsic
def _joined_digits(_context: Any, text: Any, end: Any, count: Any, decimals: Any) -> Any:
    return _PAIR(text, _INTEGER, _INTEGER, _INTEGER), _emit_joined_digits


_found: Any = _first_others
_joined: Any = _joined_digits
_PROBED = np.frombuffer(b"123456789012.345678,".center(100, b"7"), np.uint8)


def _probe(table: Floats) -> None:
    if _found(_PROBED, 40) == (12, 19) and _joined(_PROBED, 59, 18, 6) == (12, 3456789012345678):
        table[1, 0] = table[1, 1] = table[1, 2] = 3.0


@overload(first_others, strict=False)
def _compile_first_others(*_types: Any) -> Any:
    return (lambda text, at: _found(text, at)) if works(_probe) else first_others


@overload(joined_digits, strict=False)
def _compile_joined_digits(*_types: Any) -> Any:
    if not works(_probe):
        return joined_digits
    return lambda text, end, count, decimals: _joined(text, end, count, decimals)
