"""The labels of a correlation matrix are matched to the names of risks, or refused."""

import copy
import dataclasses
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import pwl_numba as pwl
from pwl_numba.copulas import Gaussian, StudentT, Survival

M = np.array([[1, 0.8, 0], [0.8, 1, 0.1], [0, 0.1, 1]])
ABC = list("abc")
FRAME = pd.DataFrame(M, ABC, ABC)
MATCHED, BY_POSITION = 35.2, 46.4 - 8  # the variance of the sum


def variance(copula, names="cab"):
    return pwl.RiskSum(
        dict(zip(names, (stats.norm(0, s) for s in (5, 1, 2)), strict=True)), copula
    ).var()


def round_trip(item):
    return pickle.loads(pickle.dumps(item))


MATRICES = {
    "frame": FRAME,
    "index": pd.DataFrame(M, ABC),
    "columns": pd.DataFrame(M, columns=ABC),
    "moved rows": FRAME.loc[list("bca")],
    "column of names": FRAME.loc[list("bca")].reset_index(),
    "float32": FRAME.astype("f4"),
    "arrow": pa.table(dict(zip(ABC, M, strict=True))),
    "arrow with index": pa.Table.from_pandas(FRAME.loc[list("bca")]),
    "batch": pa.RecordBatch.from_pydict(dict(zip(ABC, M, strict=True))),
    "polars": pl.DataFrame(M, ABC),
    "polars with names": pl.DataFrame(M[::-1], ABC).with_columns(risk=pl.Series(ABC[::-1])),
    "dict": FRAME.to_dict(),
    "dict of lists": FRAME.to_dict("list"),
    "rows": [row for _, row in FRAME.iterrows()],
    "corr": Gaussian(FRAME).corr,
    "pickled corr": round_trip(Gaussian(FRAME).corr),
    "corr of a t copula": dataclasses.replace(StudentT(FRAME, 4), df=5).corr,
    "sine of tau": np.sin(np.pi / 2 * Gaussian(FRAME).kendall_tau().copy()),
}


@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
def test_every_way_of_giving_labels(matrix):
    assert variance(Gaussian(matrix)) == pytest.approx(MATCHED, rel=1e-5)
    with pytest.raises(ValueError, match="no label 'd'.*'a', 'b', 'c'"):
        variance(Gaussian(matrix), "dab")


@pytest.mark.parametrize(
    "trip",
    [
        round_trip,
        copy.deepcopy,
        Survival,
        lambda c: eval(repr(c)),
        lambda c: Gaussian.from_kendall_tau(c.kendall_tau()),
        lambda c: Gaussian.from_kendall_tau(round_trip(Survival(c).kendall_tau())),
        lambda c: Gaussian.from_kendall_tau(pd.DataFrame(np.asarray(c.kendall_tau()), ABC)),
    ],
)
def test_round_trips(trip):
    assert variance(trip(Gaussian(FRAME))) == pytest.approx(MATCHED, rel=1e-5)


@pytest.mark.parametrize("labels", [[0, 1, 2], [10, 20, 30], [2, 0, 1]])
@pytest.mark.parametrize("sides", ["index", "columns", "both", "csv"])
def test_whole_numbers_as_labels(labels, sides):
    frame = pd.DataFrame(M, *(None if sides == side else labels for side in ("columns", "index")))
    if sides == "csv":
        frame = pd.read_csv(io.StringIO(frame.to_csv()), index_col=0)
    names = np.roll(labels, 1).tolist()
    assert variance(Gaussian(frame), names) == pytest.approx(MATCHED, rel=1e-5)


def test_position_serves_only_where_one_side_has_no_labels():
    for matrix in (M, pd.DataFrame(M), Gaussian(M).corr):
        assert variance(Gaussian(matrix)) == pytest.approx(BY_POSITION, rel=1e-5)
    with pytest.raises(ValueError, match="no label 3"):
        variance(Gaussian(pd.DataFrame(M)), [3, 1, 2])
    with pytest.raises(ValueError, match="same labels"):
        Gaussian(pd.DataFrame(M, list("xyz"), ABC))
    assert Gaussian(FRAME) == Gaussian(M) != Gaussian(M.T[::-1, ::-1])
    assert Gaussian(FRAME) != Gaussian(pd.DataFrame(M, ABC[::-1]))
    assert not hasattr(Gaussian(FRAME).kendall_tau()[::-1, ::-1], "labels")
