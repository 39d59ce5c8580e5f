"""Turn Arrow arrays into NumPy ones, with every null in view.

Arrow's own conversion reads a null in a dictionary-encoded column as some other entry, and turns
integers with nulls into floats.
"""

import sys
from typing import Any

import numpy as np

from pwl_numba.core.jit import Flags


def as_arrow(data: Any) -> Any:
    """Return an Arrow array that holds `data`, if that is what it is or wraps; else None."""
    if (arrow := sys.modules.get("pyarrow")) is None or type(data) in (np.ndarray, list):
        return None
    if isinstance(data, arrow.Array | arrow.ChunkedArray):
        return data
    if type(getattr(data, "dtype", None)).__name__ == "ArrowDtype":  # a pandas column
        return getattr(data, "array", data).__arrow_array__()
    return None


def is_table(data: Any) -> bool:
    """Recognise an Arrow table, or a pandas data frame with an Arrow column."""
    if (arrow := sys.modules.get("pyarrow")) is None or type(data) in (np.ndarray, list):
        return False
    if isinstance(data, arrow.Table | arrow.RecordBatch):
        return data.num_columns > 0
    is_frame = type(data).__module__.startswith("pandas") and getattr(data, "ndim", 0) == 2
    return is_frame and any(type(kind).__name__ == "ArrowDtype" for kind in data.dtypes)


def _decoded(chunk: Any) -> Any:
    arrow = sys.modules["pyarrow"]
    while True:
        if isinstance(chunk, arrow.ExtensionArray):
            chunk = chunk.storage
        elif arrow.types.is_dictionary(chunk.type):
            chunk = _decoded(chunk.dictionary).take(chunk.indices)
        elif arrow.types.is_run_end_encoded(chunk.type):
            rows = np.arange(chunk.offset, chunk.offset + len(chunk))
            runs = np.searchsorted(chunk.run_ends.to_numpy(), rows, "right")
            chunk = _decoded(chunk.values).take(runs)
        else:
            return chunk


def unpacked(array: Any) -> tuple[np.ndarray, Flags | None]:
    """Return the values in their own type, and which are null; None if none is."""
    arrow = sys.modules["pyarrow"]
    if isinstance(array, arrow.ChunkedArray):
        parts = [unpacked(chunk) for chunk in array.chunks] or [(np.empty(0), None)]
        if len(parts) == 1:
            return parts[0]
        gaps = [np.zeros(len(part), bool) if nulls is None else nulls for part, nulls in parts]
        missing = np.concatenate(gaps)
        return np.concatenate([part for part, _ in parts]), missing if missing.any() else None
    array = _decoded(array)
    if arrow.types.is_union(array.type):  # its nulls are those of its members
        values = np.fromiter(array.to_pylist(), object, len(array))
        return values, np.array([each is None for each in values], bool)
    if not array.null_count:
        return array.to_numpy(zero_copy_only=False), None
    missing = array.is_null().to_numpy(zero_copy_only=False)
    if arrow.types.is_integer(array.type):
        array = array.fill_null(0)
    return array.to_numpy(zero_copy_only=False), missing
