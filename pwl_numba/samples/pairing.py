"""Keep each weight with its value, when either has labels or is computed lazily."""

import re
import sys
from typing import Any

import numpy as np

from pwl_numba.core.extras import require

_WEIGHTS = "the weights of the rows"  # the name of their column, beside any others
_ONE_FRAME = "make both columns of one data frame"
#: The names of the tasks by which Dask moves the rows of a data frame between partitions.
_MOVES_ROWS = re.compile(r"(disk|task|simple|p2p)-?shuffle|shuffle-transfer|(hash|broadcast)-?join")


def is_dask(sample: Any) -> bool:
    """Recognise a Dask array or series without importing Dask."""
    return hasattr(sample, "__dask_graph__") and hasattr(sample, "to_delayed")


def is_lazy(column: Any) -> bool:
    """Recognise a Dask collection, also inside an xarray object."""
    return hasattr(type(column), "__dask_graph__") and column.__dask_graph__() is not None


def _labels(data: Any) -> Any:
    """Return the index of a pandas series or frame, or of a labelled xarray vector, else None."""
    pandas = sys.modules.get("pandas")
    if pandas is None or isinstance(data, np.ndarray):
        return None
    if isinstance(data, pandas.Series | pandas.DataFrame):
        return data.index
    indexes = getattr(data, "indexes", None)
    return indexes.get(data.dims[0]) if indexes and data.ndim == 1 else None


def aligned(values: Any, weights: Any, name: str, shuffled: bool = False) -> Any:
    """Return the weights in the order of the values: by label if both have labels.

    Equal labels in equal order pair by position, repeats included, unless the two were `shuffled`
    apart. Unequal lengths are left for the caller to report.
    """
    own, other = _labels(values), _labels(weights)
    if own is None or other is None or len(own) != len(other):
        return weights
    if own.equals(other) and not shuffled:
        return weights
    if not (own.is_unique and other.is_unique):
        raise ValueError(
            f"{name} and weights repeat labels and may be in different orders, so they cannot be "
            f"aligned; {_ONE_FRAME}, or pass arrays to pair them by position"
        )
    places = other.get_indexer(own)
    if (places < 0).any():
        raise ValueError(
            f"the labels of {name} and weights differ: weights has no label "
            f"{own[np.argmax(places < 0)]!r:.40}; align them, or pass weights.to_numpy() to pair "
            "them by position"
        )
    return getattr(weights, "iloc", weights)[places]


def _shuffles(series: Any) -> dict[str, str]:
    """Return the kind of each step, by its key, after which the order of rows is left to chance."""
    steps = series.expr.lower_completely().walk() if hasattr(series, "expr") else ()
    kinds = {step._name: type(step).__name__ for step in steps}
    words = ("Shuffle", "Merge", "Join")
    return {key: kind for key, kind in kinds.items() if any(word in kind for word in words)}


def _side_by_side(values: Any, weights: Any, name: str, shuffled: bool) -> Any:
    """Join one partition of a series or a frame to that of its weights."""
    if len(values) != len(weights):
        raise ValueError(
            f"a partition of weights has {len(weights)} rows but that of {name} has "
            f"{len(values)}; {_ONE_FRAME}, and filter that"
        )
    frame = values.to_frame("value") if values.ndim == 1 else values
    return frame.assign(**{_WEIGHTS: aligned(values, weights, name, shuffled).array})


def _apart(frame: Any, ndim: int) -> tuple[Any, Any]:
    """Undo `_side_by_side`."""
    return frame["value"] if ndim == 1 else frame.drop(columns=_WEIGHTS), frame[_WEIGHTS]


def _series_blocks(sample: Any, weights: Any, name: str) -> list[Any]:
    # Dask optimises each collection by itself: two columns taken apart get a shuffle each, with
    # rows in different orders, and their files may be grouped into different partitions.
    own, other = _shuffles(sample), _shuffles(weights)
    apart = {(own | other)[key] for key in own.keys() ^ other.keys()}
    if any("Shuffle" not in kind for kind in apart):  # a merge numbers its rows afresh
        raise ValueError(f"{name} and weights come from different merges; {_ONE_FRAME}")
    meta = _side_by_side(sample._meta, weights._meta, name, False)
    frame = sample.map_partitions(
        _side_by_side,
        weights,
        name,
        bool(apart),
        meta=meta,
        enforce_metadata=False,
        align_dataframes=False,
    )
    delayed = require("dask", "dask").delayed
    return [delayed(_apart)(block, sample.ndim) for block in frame.to_delayed()]


def _task_names(array: Any) -> set[str]:
    """Return the names of the tasks that make a Dask array."""
    if hasattr(array, "expr") and not hasattr(array, "chunks"):
        return set()
    graph = array.__dask_graph__() if hasattr(array, "__dask_graph__") else None
    return {str(key[0] if isinstance(key, tuple) else key) for key in graph or ()}


def _array_shuffles(array: Any) -> set[str]:
    """Return the tasks that shuffled the data frame from which a Dask array was made."""
    return set(filter(_MOVES_ROWS.search, _task_names(array)))


def is_shuffled(column: Any) -> bool:
    """Tell whether a lazy column's rows may come in another order each time it is computed."""
    return bool(_shuffles(column) or _array_shuffles(column))


def is_stacked_from_shuffles(array: Any) -> bool:
    """Tell whether a Dask array was put together from pieces that were shuffled one by one."""
    is_stacked = any(name.startswith(("stack", "concatenate")) for name in _task_names(array))
    return is_stacked and bool(_array_shuffles(array))


def _require_fixed_order(sample: Any, weights: Any, name: str, together: bool = True) -> None:
    """Refuse to pair by position rows that come in no fixed order.

    Two arrays that share their shuffle have one order, if they are computed `together`.
    """
    if _shuffles(sample) or _shuffles(weights):
        raise ValueError(
            f"{name} and weights cannot be paired by position, as one is a Dask series whose rows "
            f"were shuffled; {_ONE_FRAME}"
        )
    own, other = _array_shuffles(sample), _array_shuffles(weights)
    if own != other or (own and not together):
        raise ValueError(
            f"{name} and weights cannot be paired by position, as Dask shuffles the rows of each "
            "array by itself; pass the two columns of the data frame, without to_dask_array"
        )


def blocks(sample: Any, weights: Any, name: str = "sample") -> list[Any]:
    """Return a delayed pair of values and weights for each block of rows of a Dask collection."""
    delayed = require("dask", "dask").delayed
    is_array = hasattr(sample, "chunks")
    if is_array and sample.ndim == 2:
        sample = sample.rechunk({1: -1})
    if weights is None:
        return [delayed((block, None)) for block in _in_a_list(sample.to_delayed())]
    if is_array and not hasattr(weights, "expr"):
        weights = require("dask.array", "dask").asarray(weights)
        if not np.isnan(sample.shape + weights.shape).any():
            if weights.shape != sample.shape[:1]:
                raise ValueError(f"weights has shape {weights.shape} but {name} has {sample.shape}")
            weights = weights.rechunk(sample.chunks[:1])
    if not is_dask(weights) or (weights.ndim, weights.npartitions) != (1, sample.npartitions):
        raise ValueError(f"weights must be a Dask vector with the same partitions as {name}")
    if not is_array and not hasattr(weights, "chunks"):
        return _series_blocks(sample, weights, name)
    _require_fixed_order(sample, weights, name)
    # Optimising one collection alone could regroup its partitions.
    sides = (_in_a_list(each.to_delayed(optimize_graph=False)) for each in (sample, weights))
    return [delayed(pair) for pair in zip(*sides, strict=True)]


def _in_a_list(parts: Any) -> list[Any]:
    """Return what `to_delayed` gave, which is a grid for an array."""
    return parts.ravel().tolist() if isinstance(parts, np.ndarray) else parts


def paired(sample: Any, weights: Any, name: str, other: str = "weights") -> tuple[Any, Any]:
    """Return values and weights, or any `other` column, that are in memory and in one order."""
    try:
        return _paired(sample, weights, name)
    except ValueError as error:
        if other == "weights":
            raise
        raise ValueError(str(error).replace("weights", other)) from error


def _paired(sample: Any, weights: Any, name: str) -> tuple[Any, Any]:
    if not (is_dask(sample) or is_dask(weights)):
        _require_fixed_order(sample, weights, name, together=False)  # xarray may wrap Dask
        return sample, aligned(sample, weights, name)
    compute = require("dask", "dask").compute
    series = [hasattr(each, "expr") for each in (sample, weights)]
    if all(series) and sample.ndim == 1 and sample.npartitions == weights.npartitions:
        concat = require("pandas", "dask").concat
        values, mass = zip(*compute(*blocks(sample, weights, name)), strict=True)
        return concat(values), concat(mass)
    shuffles = {*_shuffles(sample).values(), *_shuffles(weights).values()}
    values, mass = compute(sample, weights)
    if (
        _labels(values) is None
        or _labels(mass) is None
        or any("Shuffle" not in k for k in shuffles)
    ):
        _require_fixed_order(sample, weights, name)
    return values, aligned(values, mass, name, bool(shuffles))
