"""Reduce a Dask collection to a `Summary` of each column, as a tree."""

import functools
from collections.abc import Mapping
from typing import Any

from pwl_numba.compression.summary import Summary
from pwl_numba.core.checks import as_choice, prefixed
from pwl_numba.samples.lazy_table import LazyTable, reduced
from pwl_numba.samples.pairing import blocks


def _leaf(accuracy: float, nan_policy: str, number: int, block: tuple[Any, Any]) -> Summary:
    summary = Summary(accuracy)
    with prefixed(f"in block {number}, "):
        summary.update(*block, nan_policy=nan_policy)
    return summary


def merged_summaries(*parts: Summary) -> Summary:
    """Merge into a new summary: a task may run twice, so it must not change its inputs."""
    summary = Summary(parts[0].accuracy)
    for part in parts:
        summary.merge(part)
    return summary


def merged_lists(*parts: list[Summary]) -> list[Summary]:
    """Do `merged_summaries` on the first entries of the lists, on the second ones, and so on."""
    return [merged_summaries(*each) for each in zip(*parts, strict=True)]


def summarise(sample: Any, weights: Any, nan_policy: str, accuracy: float) -> Summary:
    """Summarise each block where it lives, and merge the summaries."""
    as_choice(nan_policy, "nan_policy", ("raise", "omit"))
    if sample.ndim != 1:
        raise ValueError("sample must be one-dimensional; pass one column, or use compress_columns")
    leaf = functools.partial(_leaf, accuracy, nan_policy)
    return reduced(leaf, merged_summaries, blocks(sample, weights))


def _column_summaries(
    accuracy: float, nan_policy: str, columns: Mapping[Any, Any], weights: Any
) -> list[Summary]:
    summaries = [Summary(accuracy) for _ in columns]
    for summary, (name, column) in zip(summaries, columns.items(), strict=True):
        with prefixed(f"column {name!r}: "):
            summary.update(column, weights, nan_policy=nan_policy)
    return summaries


def summarise_columns(table: LazyTable, nan_policy: str, accuracy: float) -> dict[Any, Summary]:
    """Summarise all columns in one pass."""
    as_choice(nan_policy, "nan_policy", ("raise", "omit"))
    work = functools.partial(_column_summaries, accuracy, nan_policy)
    return dict(zip(table.names, table.reduce(work, merged_lists), strict=True))
