"""Read plain decimal numbers from delimited text, correctly rounded.

Anything unusual makes the kernel give up, and a slower reader that can explain itself takes over.
"""

import numpy as np
from numpy.typing import NDArray

from pwl_numba.core.digits import MOST_DIGITS, WINDOW, Bytes, first_others, joined_digits
from pwl_numba.core.floats import from_bits, to_bits
from pwl_numba.core.jit import Floats, Ints, helper, kernel

SPAN = 1 << 25  #: a label is written as its start times this, plus its length
MOST_POWER = 250  #: with 19 digits on top, no partial product overflows or underflows
#: Columns of the table of powers of ten: the nearest float and its remainder, then the leading 26
#: bits and their remainder.
_NEAREST, _REMAINDER, _LEADING, _TRAILING = range(4)
_U = np.uint64
_VELTKAMP = 2.0**27 + 1  # splits a float into halves of 26 bits, whose products are exact
_LOW_BITS = _U(2**11 - 1)  # what a float's 53 bits leave of 64
#: Relative doubts. Digits dropped after the 19th are worth under 1e-18 of the value. A sum of two
#: floats is good to 2**-100 after a few operations, and the quick product to 2**-72.
_DROPPED_DOUBT, _EXACT_DOUBT, _QUICK_DOUBT = 1.1e-18, 1e-29, 1e-21
_NEWLINE, _SPACE, _QUOTE, _PLUS, _MINUS, _ZERO, _E = b'\n "+-0e'
_FIRST_LETTER, _UNDERSCORE = b"A_"


@helper
def _halves(value: float) -> tuple[float, float]:
    scaled = value * _VELTKAMP
    high = scaled - (scaled - value)
    return high, value - high


@helper
def _rounded(digits: np.uint64, power: int, doubt: float, powers: Floats) -> float:
    """Return digits * 10**power by Dekker's exact product, or NaN if a tie is within `doubt`."""
    head, tail = np.float64(digits & ~_LOW_BITS), np.float64(digits & _LOW_BITS)
    a = head + tail
    a_rest = tail - (a - head)
    b, b_rest = powers[power + MOST_POWER, _NEAREST], powers[power + MOST_POWER, _REMAINDER]
    (a_high, a_low), (b_high, b_low), product = _halves(a), _halves(b), a * b
    rest = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    rest += a * b_rest + a_rest * b
    # Rounding is monotone, so if both ends of the doubt round alike, the true value does too.
    low, high = product + (rest - doubt * product), product + (rest + doubt * product)
    return low if low == high else np.nan


@helper
def _quickly_rounded(digits: np.uint64, power: int, doubt: float, powers: Floats) -> float:
    """Do `_rounded` with 75 bits in a third of the work, and so more often NaN."""
    head = from_bits(to_bits(np.float64(digits)) >> 27 << 27)
    tail = np.float64(np.int64(digits - np.uint64(head)))
    row = np.uint64(power + MOST_POWER)
    product = head * powers[row, _LEADING]  # exact: 26 bits times 26
    rest = head * powers[row, _TRAILING] + tail * powers[row, _NEAREST]
    margin = (doubt + _QUICK_DOUBT) * product
    low, high = product + (rest - margin), product + (rest + margin)
    return low if low == high else np.nan


@helper
def _digits(text: Bytes, at: np.uint64, value: np.uint64) -> tuple[np.uint64, np.uint64, int, bool]:
    """Append a run of digits to `value` while it has room.

    Returns the run's end, the value, the number of digits left over and whether any is not zero.
    """
    dropped, lossy = 0, False
    while _ZERO <= text[at] <= _ZERO + 9:
        if value < _U(10**18):
            value = value * _U(10) + _U(text[at] - _ZERO)
        else:
            dropped, lossy = dropped + 1, lossy or text[at] != _ZERO
        at += _U(1)
    return at, value, dropped, lossy


@helper
def _mantissa(
    text: Bytes, start: np.uint64, point: int
) -> tuple[np.uint64, int, np.uint64, int, bool]:
    """Read the digits on both sides of a decimal mark.

    Returns their end and their count. Then come the first 19 that count, as a whole number and a
    power of ten, and whether any later one is not zero.
    """
    if start > _U(WINDOW) and start + _U(WINDOW + 1) <= _U(text.size):
        whole, length = first_others(text, start)
        count, decimals, power = length - 1, length - 1 - whole, whole + 1 - length
        if text[start + _U(whole)] != point:
            length, count, decimals, power = whole, whole, whole, 0
        if count <= MOST_DIGITS:
            high, low = joined_digits(text, start + _U(length), count, decimals)
            if high < 1000:
                return start + _U(length), count, _U(high) * _U(10**16) + _U(low), power, False
    at, digits, power, lossy = _digits(text, start, _U(0))
    count = int(np.int64(at - start))
    if text[at] == point:
        first = at + _U(1)
        at, digits, dropped, more = _digits(text, first, digits)
        length = int(np.int64(at - first))
        count, power, lossy = count + length, power - length + dropped, lossy or more
    return at, count, digits, power, lossy


@helper
def _number(
    text: Bytes, at: np.uint64, point: int, spaced: bool, powers: Floats
) -> tuple[float, np.uint64]:
    """Read a number, after a space if `spaced`; return it, or NaN, and where it ends."""
    one, start, negative = np.uint64(1), at, False
    if text[at] < _ZERO:  # a branch, so that reading the digits need not wait for this byte
        at += np.uint64(text[at] == _SPACE and spaced)
        negative = text[at] == _MINUS
        start = at + np.uint64(negative | (text[at] == _PLUS))
    at, count, digits, power, lossy = _mantissa(text, start, point)
    if text[at] | 32 == _E:
        sign = -1 if text[at + one] == _MINUS else 1
        at += one + np.uint64(sign < 0 or text[at + one] == _PLUS)
        start, exponent = at, 0
        while _ZERO <= text[at] <= _ZERO + 9 and exponent < 1000:
            exponent, at = 10 * exponent + (int(text[at]) - _ZERO), at + one
        power, count = power + sign * exponent, count if at > start else 0
    if count == 0 or abs(power) > MOST_POWER:
        return np.nan, at
    doubt = _DROPPED_DOUBT if lossy else _EXACT_DOUBT
    value = _quickly_rounded(digits, power, doubt, powers)
    if value != value:
        value = _rounded(digits, power, doubt, powers)
    return -value if negative else value, at


@kernel
def parse_block(
    text: Bytes, delimiter: int, point: int, targets: Ints, powers: Floats, out: Floats
) -> int:
    """Read whole lines, putting field k in row ``targets[k]`` of `out` unless that is negative.

    A target of -1 skips the field. One of -2 - r makes it a label, whose `SPAN` goes to row r.

    `text` ends in a newline, `out` has a column for each line, and ``powers[k + MOST_POWER]`` is
    10**k as a sum of two floats. Returns the number of lines that were not empty, or -1.
    """
    one, at, row = np.uint64(1), np.uint64(0), 0
    while at < np.uint64(text.size):
        if text[at] == _NEWLINE:
            at += one
            continue
        for field in range(targets.size):
            end = _QUOTE if text[at] == _QUOTE else delimiter
            at += np.uint64(end == _QUOTE)
            if targets[field] >= 0:
                value, at = _number(text, at, point, delimiter != _SPACE, powers)
                if value != value:
                    return -1
                out[targets[field], row] = value
            else:
                start = at
                while text[at] != _NEWLINE and text[at] != end:
                    at += one
                if targets[field] < -1:
                    out[-2 - targets[field], row] = np.int64(start) * SPAN + np.int64(at - start)
            if end == _QUOTE:
                if text[at] != _QUOTE:
                    return -1
                at += one
            if text[at] != (delimiter if field + 1 < targets.size else _NEWLINE):
                return -1
            at += one
        row += 1
    return row


@kernel
def count_lines(text: Bytes) -> int:
    """Count newlines, many times as fast as `bytes.count`."""
    total, whole, lanes = 0, text.size - text.size % (128 * 32), np.empty(128, np.uint8)
    for start in range(0, whole, 128 * 32):
        for k in range(128):  # counters of one byte each fill a vector best
            count = np.uint8(0)
            for row in range(32):
                count = np.uint8(count + (text[_U(start + 128 * row + k)] == _NEWLINE))
            lanes[k] = count
        for k in range(128):
            total += int(lanes[k])
    for k in range(whole, text.size):
        total += int(text[k] == _NEWLINE)
    return total


@kernel
def has_prefix(text: Bytes, prefixes: NDArray[np.bool_]) -> bool:
    """Tell whether a word starts with three letters that are marked, at five bits each."""
    for k in range(np.uint64(max(text.size - 2, 0))):
        if text[k] >= _FIRST_LETTER and (
            k == 0 or text[k - _U(1)] < _FIRST_LETTER or text[k - _U(1)] == _UNDERSCORE
        ):
            a, b, c = np.int64(text[k]), np.int64(text[k + _U(1)]), np.int64(text[k + _U(2)])
            if min(b, c) >= _FIRST_LETTER and prefixes[(a & 31) << 10 | (b & 31) << 5 | c & 31]:
                return True
    return False
