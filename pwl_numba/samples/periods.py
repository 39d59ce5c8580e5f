"""Turn a table of events into one loss for each period."""

from typing import Any
from unicodedata import normalize

import numpy as np

from pwl_numba.core import arrow, checks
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


def period_places(period: Any, periods: Any) -> tuple[np.ndarray, int]:
    """Return each event's place in the result, and the result's length."""
    if len(columns := _columns(period)) > 1:
        rows = np.transpose([_codes(column)[1] for column in columns])
        columns = [np.unique(rows, axis=0, return_inverse=True)[1].ravel() + 0.5]
    labels, places = _codes(columns[0])
    if np.ndim(periods):
        listed = {label: k for k, label in enumerate(_exactly(periods)[0].tolist())}
        if len(listed) < len(periods):
            raise ValueError("periods repeats a label")
        if strangers := [label for label in labels.tolist() if label not in listed]:
            raise ValueError(f"period has the label {strangers[0]!r}, which is not among periods")
        return np.array([listed[label] for label in labels.tolist()], int)[places], len(listed)
    count = checks.as_count(periods, "periods", 1, MOST_PERIODS)
    whole = labels.size > 0 and labels.dtype.kind in "iuf" and not (labels % 1).any()
    require_room(labels.size, int(labels[-1]) - int(labels[0]) + 1 if whole else 0, count)
    if not whole:
        return places, count
    first = 1 if labels[0] >= 1 and labels[-1] <= count else labels[0]
    return (labels - first).astype(np.int64)[places], count


def checked_events(period: Any, loss: Any, periods: Any) -> tuple[np.ndarray, int, int, Floats]:
    """Return each event's period as a number, the first number, their count, and the losses.

    Periods that are numbered already are neither sorted nor copied. The losses are not screened.
    """
    period, loss = paired(period, loss, "period", "loss")
    values = checks.as_vector(loss, "loss")
    kind = getattr(period, "dtype", None)
    is_numbered = (
        isinstance(kind, np.dtype) and kind.kind == "i" and not np.ma.isMaskedArray(period)
    )
    places, first = np.asarray(period) if is_numbered else np.empty(0), 0
    if places.ndim == 1 and places.size and not np.ndim(periods):
        count = checks.as_count(periods, "periods", 1, MOST_PERIODS)
        parts = [places[part] for part in chunks(places.size, most=256)]
        ends = np.array(parallel_map(lambda part: (part.min(), part.max()), parts))
        low, high = int(ends.min()), int(ends.max())
        if high - low >= count:
            require_room(np.unique(places).size, high - low + 1, count)
        first = 1 if low >= 1 and high <= count else low
    else:
        places, count = period_places(period, periods)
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
        How many periods were simulated, which the table cannot tell; or all their labels.
    occurrence : bool
        Return each period's largest loss, not its total.

    Returns
    -------
    ndarray
        In the order of the periods' numbers, counted from 1 or else from the least. Other labels
        come in sorted order, followed by the zeros.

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
