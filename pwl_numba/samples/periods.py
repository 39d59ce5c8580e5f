"""Turn a table of events into one loss for each period."""

from collections.abc import Container, Iterable
from decimal import Decimal
from numbers import Real
from typing import Any
from unicodedata import normalize

import numpy as np

from pwl_numba.core import accuracy, arrow, checks
from pwl_numba.core.jit import Floats
from pwl_numba.core.threads import chunks, parallel_map
from pwl_numba.samples.pairing import paired

MOST_PERIODS = 2 * 10**9


def require_room(distinct: int, span: float, periods: int, name: str = "periods") -> None:
    """Refuse a number of periods that the table contradicts; `span` is that of whole labels."""
    if distinct > periods:
        raise ValueError(f"the table has {distinct:,} distinct periods, but {name} is {periods:,}")
    if span > periods:
        raise ValueError(
            f"the periods' numbers span {span:,.0f}, but {name} is {periods:,}; give the number "
            "that were simulated, including those with no loss"
        )


def _exactly(labels: Any) -> tuple[np.ndarray, Any]:
    """Return labels as an array that has lost no digits, and which of them are missing."""
    missing = np.ma.getmask(labels)
    if (stored := arrow.as_arrow(labels)) is not None:
        labels, nulls = arrow.unpacked(stored)
        missing = False if nulls is None else nulls
    array = np.asarray(labels)
    if isinstance(labels, list | tuple | range) and array.dtype.kind == "f":
        array = np.array(labels, object) if np.abs(array).max(initial=0) >= 2**53 else array
    if array.dtype.kind == "M" and ((coarse := array.astype("M8[us]")) == array).all():
        array = coarse  # so that equal dates match, whatever their units
    if array.dtype.kind not in "OU":
        return array, missing | (array != array)
    listed = array.tolist()
    gaps = [each is None or type(each).__name__ == "NAType" or each != each for each in listed]
    if texts := {each for each in set(listed) if isinstance(each, str) and not each.isascii()}:
        array = np.array([normalize("NFC", x) if x in texts else x for x in listed], object)
    return array, missing | np.array(gaps, bool)


def _codes(labels: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct labels in order, and the place of each label among them."""
    labels, missing = _exactly(labels)
    if missing.any():
        raise ValueError(f"period is missing at position {np.argmax(missing)}; remove that row")
    return np.unique(labels, return_inverse=True)


def _columns(period: Any) -> list[Any]:
    """Return each column of labels in its own type, since one array of all could be floats."""
    if hasattr(period, "column_names"):
        return list(period.columns)
    if hasattr(period, "columns"):
        return [period[name] for name in period.columns]
    if arrow.as_arrow(period) is not None or np.ndim(period) == 1:
        return [period]
    if np.ndim(period) != 2:
        raise ValueError(
            "period must have a label, or a row of labels, for each loss; not shape "
            f"{np.shape(period)}"
        )
    return list(period.T if isinstance(period, np.ndarray) else zip(*period, strict=True))


def _as_whole(labels: np.ndarray, count: int) -> np.ndarray | None:
    """Return labels in a type in which they can be subtracted, if all are whole numbers."""
    if labels.dtype.kind == "O":
        is_whole = all(isinstance(x, Real | Decimal) and x % 1 == 0 for x in labels.tolist())
        # Objects that are further apart than `count` allows are names, not numbers of periods.
        if is_whole and int(labels[-1]) - int(labels[0]) < count:
            return np.array([int(x) for x in labels], object)
        return None
    if labels.dtype.kind == "f":
        return labels.astype(float) if (labels == np.floor(labels)).all() else None
    wide = {"i": np.int64, "u": np.uint64}.get(labels.dtype.kind)
    return None if wide is None else labels.astype(wide)


def _warn_of_places(how: str) -> None:
    accuracy.warn(
        f"the periods were placed {how}, so they may not line up with those of another table. Pass "
        "all the simulation's periods, the same for every table: periods=range(first, last + 1), "
        "or a list of their labels",
        accuracy.InputWarning,
    )


def _require_listed(labels: Iterable[Any], periods: Container[Any]) -> None:
    for label in labels:
        if label not in periods:
            raise ValueError(f"period has the label {label!r}, which is not among periods")


def _first_number(low: int, high: int, count: int) -> int:
    """Return the number of the period that gets the first place. Warn if that is a guess.

    A table that starts at 0 gets a warning even if it is full. Another table of the same years that
    has no loss in year 0 is counted from 1, and nothing in that table could show the difference.
    """
    if low >= 1 and high <= count:
        return 1
    if low == 0 or high - low + 1 < count:
        _warn_of_places(f"from the least, which is {low}")
    return low


def _listed_places(labels: np.ndarray, periods: Any) -> np.ndarray:
    """Return the place of each distinct label among those that the user has listed."""
    listed = {label: k for k, label in enumerate(_listed_labels(periods))}
    if len(listed) < len(periods):
        raise ValueError("periods repeats a label")
    _require_listed(labels.tolist(), listed)
    return np.array([listed[label] for label in labels.tolist()], int)


def _listed_labels(periods: Any) -> list[Any]:
    """Return labels, or tuples of them if they have several columns."""
    columns = [_exactly(column)[0].tolist() for column in _columns(periods)]
    return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))


def _labels(period: Any) -> tuple[np.ndarray, np.ndarray]:
    """Do `_codes` on one column or several. The labels of several are tuples."""
    codes = [_codes(column) for column in _columns(period)]
    if len(codes) == 1:
        return codes[0]
    rows, places = np.unique(np.transpose([own for _, own in codes]), axis=0, return_inverse=True)
    columns = [labels[own].tolist() for (labels, _), own in zip(codes, rows.T, strict=True)]
    return np.fromiter(zip(*columns, strict=True), object, len(rows)), places.ravel()


def period_places(period: Any, periods: Any) -> tuple[np.ndarray, int]:
    """Return each event's place in the result, and the result's length."""
    labels, places = _labels(period)
    if _is_listed(periods):
        return _listed_places(labels, periods)[places], len(periods)
    count = checks.as_count(periods, "periods", 1, MOST_PERIODS)
    if not labels.size or (whole := _as_whole(labels, count)) is None:
        require_room(labels.size, 0, count)
        if 0 < labels.size < count:
            _warn_of_places("in the order of their labels")
        return places, count
    low, high = int(whole[0]), int(whole[-1])
    require_room(labels.size, high - low + 1, count)
    offsets = (whole - whole[0]).astype(np.int64)
    return (offsets + (low - _first_number(low, high, count)))[places], count


def _is_listed(periods: Any) -> bool:
    return isinstance(periods, range) or np.ndim(periods) > 0


def _numbered(numbers: np.ndarray, periods: Any) -> tuple[int, int] | None:
    """Return the first period's number and the count, if no label needs to be looked up."""
    is_run = isinstance(periods, range) and periods.step == 1
    if numbers.ndim != 1 or not numbers.size or (_is_listed(periods) and not is_run):
        return None
    count = checks.as_count(len(periods) if is_run else periods, "periods", 1, MOST_PERIODS)
    parts = [numbers[part] for part in chunks(numbers.size, most=256)]
    ends = np.array(parallel_map(lambda part: (part.min(), part.max()), parts))
    low, high = int(ends.min()), int(ends.max())
    if is_run:
        _require_listed((low, high), periods)
        return periods.start, count
    if high - low >= count:
        require_room(np.unique(numbers).size, high - low + 1, count)
    return _first_number(low, high, count), count


def checked_events(period: Any, loss: Any, periods: Any) -> tuple[np.ndarray, int, int, Floats]:
    """Return each event's period as a number, the first number, their count, and the losses.

    Periods that are numbered already are neither sorted nor copied. The losses are not screened.
    """
    period, loss = paired(period, loss, "period", "loss")
    values = checks.as_vector(loss, "loss")
    kind = getattr(period, "dtype", None)
    is_integers = (
        isinstance(kind, np.dtype) and kind.kind == "i" and not np.ma.isMaskedArray(period)
    )
    if is_integers and (found := _numbered(places := np.asarray(period), periods)):
        first, count = found
    else:
        places, count = period_places(period, periods)
        first = 0
    if places.size != values.size:
        raise ValueError(f"period has {places.size} entries but loss has {values.size}")
    return places, first, count, values


def period_losses(period: Any, loss: Any, periods: Any, *, occurrence: bool = False) -> Floats:
    """Return one loss for each period of a year loss table. A period with no row has lost 0.

    Parameters
    ----------
    period : array_like
        Each event's period, in any order. With two columns, such as a year and a sample, each
        distinct row is a period.
    loss : array_like
        Each event's loss.
    periods : int or sequence
        How many periods were simulated, which the table cannot tell; or all their labels, such as
        ``range(2001, 2026)``. Give the labels unless the periods are numbered from 1.
    occurrence : bool
        Return each period's largest loss, not its total. Each row must then be a whole event.

    Returns
    -------
    ndarray
        In the order of the labels, if `periods` lists them. Otherwise in the order of the periods'
        numbers, counted from 1 or else from the least. Other labels come in sorted order, followed
        by the zeros. Places that might differ in another table get an `InputWarning`.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> pwl.period_losses([4, 1, 1], [400, 100, 50], 5)
    array([150.,   0.,   0., 400.,   0.])
    >>> pwl.period_losses([4, 1, 1], [400, 100, 50], 5, occurrence=True)
    array([100.,   0.,   0., 400.,   0.])
    """
    places, first, count, values = checked_events(period, loss, periods)
    checks.require_finite(values, "loss")
    places = places.astype(np.int64) - first
    if not checks.as_flag(occurrence, "occurrence"):
        return np.bincount(places, values, count).astype(float)
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, places, values)
    return np.where(largest > -np.inf, largest, 0.0)
