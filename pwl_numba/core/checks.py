"""Turn users' arguments into clean floats, or say what is wrong with them."""

import contextlib
import math
import numbers
from collections.abc import Collection, Iterator
from decimal import Decimal
from typing import Any

import numpy as np

from pwl_numba.core import arrow
from pwl_numba.core.jit import Flags, Floats, frozen

#: Values are refused beyond this size, so that sums and differences of them stay finite.
LARGEST = 1e290


@contextlib.contextmanager
def prefixed(text: str) -> Iterator[None]:
    """Put a text, such as a column's name, in front of an error about bad input."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{text}{error}") from error


def _from_objects(array: np.ndarray, name: str) -> Floats:
    out = np.empty(array.size)
    for position, item in enumerate(array.flat):
        if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
            out[position] = np.nan
        elif isinstance(item, numbers.Real | Decimal | np.bool_):
            try:
                out[position] = float(item)
            except OverflowError:
                out[position] = np.inf
        elif array.ndim == 0 and not isinstance(item, str | bytes | complex):
            remedy = "draw values with its rvs" if hasattr(item, "rvs") else "make it a list"
            raise TypeError(f"{name} must be numbers, not a {type(item).__name__}; {remedy}")
        else:
            kind = "text" if isinstance(item, str | bytes) else f"a {type(item).__name__} value"
            raise TypeError(
                f"{name} has {kind} at position {position} ({item!r:.40}); "
                "pass real numbers, in a list or an array"
            )
    return out.reshape(array.shape)


def as_floats(data: Any, name: str) -> Floats:
    """Return a read-only, contiguous float64 array; masked and missing entries become NaN."""
    if (stored := arrow.as_arrow(data)) is not None:
        values, missing = arrow.unpacked(stored)
        floats = as_floats(values, name)
        return floats if missing is None else frozen(np.where(missing, np.nan, floats))
    if arrow.is_table(data):
        columns = data.columns if hasattr(data, "schema") else [c for _, c in data.items()]
        return frozen(np.column_stack([as_floats(column, name) for column in columns]))
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; pass rows of equal length") from error
    if type(data) is not np.ndarray and np.ma.is_masked(data):
        hidden = np.ma.getmaskarray(data)
        return frozen(np.where(hidden, np.nan, as_floats(np.where(hidden, 0, array), name)))
    if array.dtype.kind in "mMV":
        raise TypeError(f"{name} has dtype {array.dtype}; convert it to real numbers")
    if array.dtype.kind not in "fiub":
        array = _from_objects(np.asarray(data, dtype=object), name)
    if array.dtype != np.float64 or not (array.flags.c_contiguous and array.flags.aligned):
        with np.errstate(over="ignore"):
            array = np.array(array, np.float64, order="C")
    return frozen(array)


def as_vector(data: Any, name: str) -> Floats:
    """Return `as_floats` of one-dimensional data; a lone number counts as one value."""
    array = as_floats(data, name)
    if array.ndim > 1:
        raise ValueError(
            f"{name} must be one-dimensional, but has shape {array.shape}; pass one column"
        )
    return array.reshape(-1)


def require_finite(values: Floats, name: str, remedy: str = "remove or replace it") -> None:
    """Refuse NaN, infinity and values beyond `LARGEST`, naming the first."""
    if values.size == 0 or (values.min() >= -LARGEST and values.max() <= LARGEST):
        return
    position = int(np.argmin(np.abs(values) <= LARGEST))
    value = values.flat[position]
    if np.isnan(value):
        raise ValueError(f"{name} has NaN (a missing value) at position {position}; {remedy}")
    if np.isinf(value):
        raise ValueError(f"{name} has an infinite value at position {position}; remove or cap it")
    raise ValueError(
        f"{name} has {value:g} at position {position}, too large to sum safely "
        f"(the limit is {LARGEST:g}); rescale the values"
    )


def require_rows(holds: Flags, problem: str, remedy: str, **columns: Floats) -> None:
    """Refuse a table if a condition fails in any row. Name the first such row, with its values."""
    if (bad := np.flatnonzero(~holds)).size:
        values = ", ".join(f"{name} {each[bad[0]]:.10g}" for name, each in columns.items())
        others = f", and in {bad.size - 1:,} more rows" * (bad.size > 1)
        raise ValueError(f"{problem} in row {bad[0]}, counted from 0 ({values}){others}; {remedy}")


def require_same_labels(columns: dict[str, Any]) -> None:
    """Refuse labelled columns, such as pandas series, whose rows are not in one order."""
    labelled = [(name, each.index) for name, each in columns.items() if hasattr(each, "iloc")]
    for name, labels in labelled[1:]:
        if len(labels) == len(labelled[0][1]) and not labels.equals(labelled[0][1]):
            raise ValueError(
                f"{name} and {labelled[0][0]} have different labels for their rows; take them "
                "from one table, or pass arrays"
            )


def as_number(value: Any, name: str, *, infinite: bool = False) -> float:
    """Return one real number, which must be finite unless `infinite` allows otherwise."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise TypeError(f"{name} must be a real number, not {value!r:.40}")
    number = float(value)
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise ValueError(f"{name} must be a finite number, not {number}")
    return number


def as_positive(value: Any, name: str) -> float:
    """Return one finite number above zero."""
    number = as_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}")
    return number


def as_fraction(value: Any, name: str) -> float:
    """Return a relative error strictly between 0 and 1."""
    number = as_positive(value, name)
    if number >= 1:
        raise ValueError(f"{name} must be below 1, not {number:.15g}; write 0.1% as 0.001")
    return number


def as_count(value: Any, name: str, least: int = 0, most: float = math.inf) -> int:
    """Return a whole number within bounds."""
    number = as_number(value, name)
    if number != int(number) or not least <= number <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {span}, not {value}")
    return int(number)


def percentage_hint(value: float) -> str:
    """Return the end of a message about a share that may have been typed as a percentage."""
    return f"; for {value:g}% pass {value / 100:g}" if 1 < value <= 100 else ""


def as_levels(p: Any, name: str = "p") -> Floats:
    """Return probability levels in [0, 1]; NaN passes through."""
    levels = as_floats(p, name)
    outside = (levels < 0) | (levels > 1)
    if outside.any():
        bad = levels[outside].flat[0]
        raise ValueError(
            f"{name} must be a level between 0 and 1, not {bad:.15g}{percentage_hint(bad)}"
        )
    return levels


def as_layer(attachment: Any, limit: Any) -> tuple[float, float]:
    """Return where a layer starts and its width, which may be infinite."""
    start, width = as_number(attachment, "attachment"), as_number(limit, "limit", infinite=True)
    if width < 0:
        raise ValueError(f"limit must be zero or more, not {width:g}; it is the layer's width")
    return start, width


def as_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """Return one of the allowed words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def as_flag(value: Any, name: str) -> bool:
    """Return True or False, refusing anything that is merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def as_shape(size: Any) -> tuple[int, ...]:
    """Return the shape that a `size` argument asks for."""
    if size is None:
        return ()
    return tuple(as_count(length, "size") for length in (size if np.ndim(size) else [size]))


def as_generator(random_state: Any) -> "np.random.Generator":
    """Return a generator. As in SciPy, None draws on the state that `numpy.random.seed` sets."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        source: Any = np.random if random_state is None else random_state
        return np.random.default_rng(source.randint(2**32, size=4, dtype=np.uint32))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "random_state must be None, a non-negative integer, a Generator or a RandomState, "
            f"not {random_state!r}"
        ) from error
