"""Keep each weight with its value, when either has labels or is computed lazily."""

import re
import sys
from typing import Any

import numpy as np

from pwl_numba.core.extras import require

_ONE_FRAME = "make both columns of one data frame"
#: The names of the tasks by which Dask moves the rows of a data frame between partitions.
_MOVES_ROWS = re.compile(r"(disk|task|simple|p2p)-?shuffle|shuffle-transfer|(hash|broadcast)-?join")


def is_dask(sample: Any) -> bool:
    """Recognise a Dask array or series without importing Dask."""
    return hasattr(sample, "__dask_graph__") and hasattr(sample, "to_delayed")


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
    """Join one partition of each series into a frame of two columns."""
    if len(values) != len(weights):
        raise ValueError(
            f"a partition of weights has {len(weights)} rows but that of {name} has "
            f"{len(values)}; {_ONE_FRAME}, and filter that"
        )
    return values.to_frame("value").assign(weight=aligned(values, weights, name, shuffled).array)


def _columns(frame: Any) -> tuple[Any, Any]:
    return frame["value"], frame["weight"]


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
    return [require("dask", "dask").delayed(_columns)(block) for block in frame.to_delayed()]


def _array_shuffles(array: Any) -> set[str]:
    """Return the tasks that shuffled the data frame from which a Dask array was made."""
    if hasattr(array, "expr") and not hasattr(array, "chunks"):
        return set()
    graph = array.__dask_graph__() if hasattr(array, "__dask_graph__") else None
    names = {str(key[0] if isinstance(key, tuple) else key) for key in graph or ()}
    return set(filter(_MOVES_ROWS.search, names))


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
    """Return a delayed pair of values and weights for each block of a Dask collection."""
    delayed = require("dask", "dask").delayed
    if sample.ndim != 1:
        raise ValueError(
            f"{name} must be one-dimensional; pass one column, or use compress_columns"
        )
    if weights is None:
        return [delayed((block, None)) for block in sample.to_delayed()]
    is_array = hasattr(sample, "chunks")
    if is_array and not hasattr(weights, "expr"):
        weights = require("dask.array", "dask").asarray(weights)
        if not np.isnan(sample.shape + weights.shape).any():
            if weights.shape != sample.shape:
                raise ValueError(f"weights has shape {weights.shape} but {name} has {sample.shape}")
            weights = weights.rechunk(sample.chunks)
    if not is_dask(weights) or (weights.ndim, weights.npartitions) != (1, sample.npartitions):
        raise ValueError(f"weights must be a Dask vector with the same partitions as {name}")
    if not is_array and not hasattr(weights, "chunks"):
        return _series_blocks(sample, weights, name)
    _require_fixed_order(sample, weights, name)
    # Optimising one collection alone could regroup its partitions.
    sides = (each.to_delayed(optimize_graph=False) for each in (sample, weights))
    return [delayed(pair) for pair in zip(*sides, strict=True)]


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
