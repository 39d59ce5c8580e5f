"""Kernels that look rows up by key: labels in text, and totals by period."""

import numpy as np

from pwl_numba.core.digits import Bytes
from pwl_numba.core.floats import mixed, to_bits
from pwl_numba.core.jit import Flags, Floats, Integer, Ints, helper, kernel
from pwl_numba.tables.keys import LEAST_LONG
from pwl_numba.tables.parsing import SPAN

_ZERO = ord("0")


@helper
def _plain_number(text: Bytes, start: Integer, length: Integer) -> int:
    """Return the value of up to 15 digits that have no leading zero, or else -1."""
    if length == 0 or length > 15 or (text[start] == _ZERO and length > 1):
        return -1
    value = 0
    for k in range(length):
        digit = int(text[start + k]) - _ZERO
        if digit < 0 or digit > 9:
            return -1
        value = 10 * value + digit
    return value


@kernel
def number_labels(text: Bytes, spans: Floats) -> Ints:
    """Replace each span of text by a code; return the span of each distinct label.

    A plain whole number is its own code. The k-th distinct label among the others gets -1 - k.
    """
    size = 64
    while size < 2 * spans.size:
        size *= 2
    slots, firsts, count = np.full(size, -1, np.int64), np.empty(spans.size, np.int64), 0
    for row in range(spans.size):
        start, length = divmod(np.int64(spans[row]), SPAN)
        value = _plain_number(text, start, length)
        if value >= 0:
            spans[row] = value
            continue
        state = np.uint64(length)
        for k in range(length):
            state = mixed(state, np.uint64(text[start + k]))
        slot = np.int64(state >> np.uint64(1)) & (size - 1)
        while slots[slot] >= 0:  # at most half of the slots are taken, so this ends
            other, other_length = divmod(firsts[slots[slot]], SPAN)
            k = 0
            while other_length == length and k < length and text[start + k] == text[other + k]:
                k += 1
            if other_length == length == k:
                break
            slot = (slot + 1) & (size - 1)
        if slots[slot] < 0:
            slots[slot], firsts[count], count = count, np.int64(spans[row]), count + 1
        spans[row] = -1 - slots[slot]
    return firsts[:count]


@kernel
def all_whole(values: Floats) -> bool:
    """Tell whether all are whole numbers of up to 15 digits."""
    others = 0
    for k in range(values.size):
        others += (values[k] != np.floor(values[k])) | (abs(values[k]) >= LEAST_LONG)
    return others == 0


@kernel
def _gather(rows: Floats, keys: int, largest: bool, table: Floats, used: Flags) -> int:
    """Add each column of `rows` into the slot that its first entries name; count the new slots."""
    added = 0
    for i in range(rows.shape[1]):
        state = np.uint64(0)
        for k in range(keys):
            state = mixed(state, np.uint64(to_bits(rows[k, i] + 0.0)))
        slot = np.int64(state >> np.uint64(1)) & (used.size - 1)
        while used[slot]:
            k = 0
            while k < keys and table[slot, k] == rows[k, i]:
                k += 1
            if k == keys:
                break
            slot = (slot + 1) & (used.size - 1)
        for k in range(0 if not used[slot] else keys, len(rows)):
            old, new = table[slot, k], rows[k, i]
            if not used[slot] or old != old:  # NaN is a cell that was left out
                table[slot, k] = new
            elif new == new:
                table[slot, k] = max(old, new) if largest else old + new
        added += not used[slot]
        used[slot] = True
    return added


class Totals:
    """The sum or the largest of some values for each key. Memory grows with the keys alone."""

    def __init__(self, keys: int, width: int, largest: bool) -> None:
        self._keys, self._largest, self._count = keys, largest, 0
        self._table, self._used = np.empty((0, width)), np.empty(0, bool)

    def add(self, rows: Floats) -> None:
        """Add a batch, which has a row for each key column and then for each column of values."""
        if (needed := 1.4 * (self._count + rows.shape[1]) + 1) > self._used.size:
            old, size = self.result(), 1 << int(needed).bit_length()
            self._table, self._used = np.empty((size, len(rows))), np.zeros(size, bool)
            _gather(old, self._keys, self._largest, self._table, self._used)
        self._count += _gather(
            np.ascontiguousarray(rows), self._keys, self._largest, self._table, self._used
        )

    def result(self) -> Floats:
        """Return a batch with one column for each key."""
        return np.ascontiguousarray(self._table[self._used].T)
