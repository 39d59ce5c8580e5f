"""A table that is not in memory: a Dask collection or Parquet files, read a block at a time."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.core.checks import as_vector, prefixed
from pwl_numba.core.extras import require
from pwl_numba.samples import pairing
from pwl_numba.samples.arrow_files import ArrowFiles, stored_index
from pwl_numba.samples.table import FirstRows, by_name

_FAN_IN = 4
_BLOCK_ROWS = 1 << 20  # the row groups of a file are read together until they have so many


def reduced(leaf: Callable[[int, Any], Any], merge: Callable[..., Any], parts: list[Any]) -> Any:
    """Apply a function to each delayed part and its number, and merge the results as a tree."""
    delayed = require("dask", "dask").delayed
    nodes = [delayed(leaf)(*each) for each in enumerate(parts)]
    while len(nodes) > 1:
        nodes = [delayed(merge)(*nodes[k : k + _FAN_IN]) for k in range(0, len(nodes), _FAN_IN)]
    return nodes[0].compute()


class LazyTable(NamedTuple):
    """Blocks of rows. All the columns of a block are computed together, so its rows stay whole."""

    blocks: list[Any]  #: each a delayed pair: a table, and its weights or None
    names: list[Any]  #: of the columns that are read
    labels: set[Any]  #: the columns that the source itself marks as an index or a key
    weights_name: str | None = None  #: the column that holds the weights, if one does

    @classmethod
    def of_dask(cls, table: Any, weights: Any) -> "LazyTable":
        """Take a Dask data frame or array, with a vector of weights or None."""
        if table.ndim != 2:
            raise ValueError("table must have two dimensions, with a column for each line")
        if pairing.is_stacked_from_shuffles(table):
            raise ValueError(
                "table was stacked from columns that Dask shuffles one by one, so its rows would "
                "come apart; pass the data frame itself"
            )
        names = list(by_name(table._meta) if hasattr(table, "columns") else range(table.shape[1]))
        return cls(pairing.blocks(table, weights, "table"), names, stored_index(names))

    @classmethod
    def of_files(cls, path: str) -> "LazyTable":
        """Take a Parquet file or folder. Each file is read in its own types."""
        with prefixed(f"{path}: "):
            files = ArrowFiles.open(path)
        read = require("dask", "dask").delayed(_read_row_groups)
        blocks = [
            read(os.path.abspath(part.file.path), groups, part.keys)
            for part in files.parts
            for groups in _grouped(part.file.row_groups)
        ]
        return cls(blocks, files.names, files.labels)

    def reduce(
        self, work: Callable[[Mapping[Any, Any], Any], Any], merge: Callable[..., Any]
    ) -> Any:
        """Apply `work` to each block's columns and weights in place, and merge the results."""
        leaf = functools.partial(_on_block, work, self.names, self.weights_name)
        return reduced(leaf, merge, self.blocks)

    def head(self) -> Mapping[Any, FirstRows]:
        """Return the `FirstRows` of each column, from the first block that has any."""
        delayed = require("dask", "dask").delayed
        for block in self.blocks:
            head = delayed(_head)(self.names, block).compute()
            if any(column.size for column in head.values()):
                break
        return head

    def computed(self) -> dict[Any, np.ndarray]:
        """Return the columns, in memory."""
        parts = self.reduce(_as_arrays, _joined_lists)
        return {name: np.concatenate([part[name] for part in parts]) for name in self.names}


def _grouped(row_groups: list[Any]) -> list[list[int]]:
    """Return the numbers of a file's row groups, in lists that each make a block."""
    blocks: list[list[int]] = [[]]
    rows = 0
    for group in row_groups:
        if rows >= _BLOCK_ROWS:
            blocks.append([])
            rows = 0
        blocks[-1].append(group.id)
        rows += group.num_rows
    return blocks


def _read_row_groups(path: str, groups: list[int], keys: dict[str, Any]) -> tuple[Any, None]:
    with require("pyarrow.parquet", "tables").ParquetFile(path) as file:
        table = file.read_row_groups(groups)
    # A key is only ever read as the weights, which may be given by a folder's name too.
    columns = {name: np.broadcast_to(_number(key), len(table)) for name, key in keys.items()}
    return columns | dict(by_name(table)), None


def _number(text: str | None) -> float:
    try:
        return float(text or "nan")
    except ValueError:
        return np.nan


def _on_block(
    work: Callable[[Mapping[Any, Any], Any], Any],
    names: list[Any],
    weights_name: str | None,
    number: int,
    block: tuple[Any, Any],
) -> Any:
    with prefixed(f"in block {number}, "):
        columns = by_name(block[0])
        weights = block[1] if weights_name is None else columns[weights_name]
        return work({name: columns[name] for name in names}, weights)


def _head(names: list[Any], block: tuple[Any, Any]) -> dict[Any, Any]:
    columns = by_name(block[0])
    return {name: FirstRows.of(columns[name]) for name in names}


def _as_arrays(columns: Mapping[Any, Any], _: Any) -> list[dict[Any, np.ndarray]]:
    return [{name: as_vector(column, f"column {name!r}") for name, column in columns.items()}]


def _joined_lists(*parts: list[Any]) -> list[Any]:
    return [entry for part in parts for entry in part]
