"""Tables of events: periods are counted right, estimates stay apart, and keys stay as written."""

import json
import unicodedata
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import pwl_numba as pwl
from pwl_numba.cli import main
from pwl_numba.tables.counting import fitting_periods
from tests import data

SPLT = "Period,PeriodWeight,EventId,SummaryId,SampleId,Loss"
TWO_SAMPLES = f"{SPLT} 1,0.25,1,1,1,100 1,0.25,1,1,2,300 3,0.25,2,1,1,20 3,0.25,2,1,2,60"
MPLT = "Period,PeriodWeight,SummaryId,SampleType,MeanLoss,SDLoss 1,.25,1,1,100,7 1,.25,1,2,8,9"
BY_YEAR = "--period year --periods 4"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Compress a table, whose rows are separated by spaces; return the means and the notes."""
    monkeypatch.chdir(tmp_path)

    def run(table, flags="", path="table"):
        if table:
            Path(path).write_text(table.replace(" ", "\n") + "\n", "utf-8")
        status = main(["compress", str(path), "--json", *flags.split()])
        out, notes = capsys.readouterr()
        if status:
            return None, notes
        return {name: round(found["mean"], 9) for name, found in json.loads(out).items()}, notes

    return run


@pytest.mark.parametrize(
    ("name", "flags", "means", "note"),
    [
        ("splt_two_samples", "--samples 2 --by SampleId", [30, 90], "each of 4 periods"),
        ("splt_600000_years", "--samples 1", None, "400,000 to 666,666"),
        ("splt_600000_years", "--samples 1 --periods 600000", [10], ""),
        ("mplt_two_estimates", "--period Period --periods 4 --column MeanLoss", [25, 26], "apart"),
        ("long_ids", "--by contract --period year --periods 1 --column loss", [10, 20, 60, 30], ""),
        ("long_ids", "--where contract=9100000000000004 --period year --periods 1", [30], ""),
        ("label_spellings", f"--where region=Zürich {BY_YEAR}", [10], "ZÜRICH"),
        ("label_spellings", f"--by region {BY_YEAR}", [2, 5, 10], "look alike"),
    ],
)
def test_reported_files(run, name, flags, means, note):
    if not (path := data.DATA.parent / "files" / f"{name}.csv").exists():
        pytest.skip("put the files in ../shared/files")
    found, notes = run(None, flags, path)
    assert (found and list(found.values())) == means and note in notes


@pytest.mark.parametrize(
    ("flags", "means"),
    [
        ("--samples 2", [60]),
        ("--samples 3", [40]),
        ("--by SampleId", [30, 90]),
        ("--samples 5 --by SampleId", [30, 90]),
        ("--periods 8 --by SampleId", [30, 90]),
        ("--samples 2 --where SampleId=2", [90]),
        ("--samples 3 --where SampleId=2 --where SampleId=3", [45]),
        ("--where SampleId=1 --where SampleId=2 --by SampleId", [30, 90]),
        ("--samples 2 --by EventId", [50, 10]),
        ("--samples 2 --by Period", [200, 40]),
        ("--samples 2 --where Period=1 --where Period=2", [100]),
        ("--samples 2 --by Period --by SampleId", [100, 300, 20, 60]),
        ("--samples 1", "SampleId of 2"),
        ("--samples 1 --where EventId=1 --where SampleId=1", "SampleId of 2"),
        ("--samples 2 --where SampleId=1 --where SampleId=7", "SampleId of 7"),
        ("--where SampleId=1 --where SampleId=-1", "cannot be pooled"),
        ("--periods 6", "does not fit"),
    ],
)
def test_periods_under_every_mix_of_flags(run, flags, means):
    found, notes = run(TWO_SAMPLES, flags)
    assert means in notes if isinstance(means, str) else list(found.values()) == means


@pytest.mark.parametrize(
    ("flags", "means"),
    [
        ("--periods 8", [60]),
        ("--periods 8 --by run", "one run or of all"),
        ("--periods 8 --where run=2", "one run or of all"),
        ("--periods 8 --samples 2 --by run", [30, 90]),
        ("--periods 12 --samples 3 --where run=2", [90]),
        ("--periods 4 --by run", [30, 90]),
        ("--periods 4 --where run=2", [90]),
    ],
)
def test_periods_named_by_two_columns(run, flags, means):
    table = "year,run,loss 1,1,100 1,2,300 3,1,20 3,2,60"
    found, notes = run(table, f"--period year --period run {flags}")
    assert means in notes if isinstance(means, str) else list(found.values()) == means


@pytest.mark.parametrize("periods", [1, 3, 7, 250, 999, 1000, 1414, 10_000, 600_000, 12_345_678])
@pytest.mark.parametrize("decimals", [6, 8, 12])
def test_the_periods_that_fit_a_weight(periods, decimals):
    printed = f"{1 / periods:.{decimals}f}"
    fits = fitting_periods(float(printed), decimals)
    assert periods in fits
    if len(fits) == 1:
        assert printed not in (f"{1 / (periods + k):.{decimals}f}" for k in (-0.999, 1))
    assert len(fits) == 1 or periods**2 > 10**decimals / 2 or periods > 2**22


@pytest.mark.parametrize(
    ("weight", "periods"),
    [
        ("0.001000", 1000),
        ("0.001", 1000),
        ("0.333333", 3),
        ("0.33", 3),
        ("0.0000100000000", 100_000),
        ("1.6666666666666667e-06", 600_000),
        ("0.000100", None),
        ("1e-05", None),
        ("0.000000", None),
        ("0.4", None),
    ],
)
def test_a_weight_counts_only_if_its_digits_settle_it(run, weight, periods):
    found, notes = run(f"{SPLT} 1,{weight},1,1,1,6e6 2,{weight},2,1,1,0", "--samples 1")
    assert list(found.values()) == [6e6 / periods] if periods else "--periods" in notes


@pytest.mark.parametrize(
    ("table", "flags", "means"),
    [
        (f"{SPLT} 1,0.1,1,1,1,100 1,0.1,1,1,2,300 2,0.6,2,1,1,10", "--samples 2", [23]),
        (f"{SPLT} 1,0.1,1,1,1,100 1,0.1,1,1,2,300 2,0.6,2,1,1,10", "--by SampleId", [16, 30]),
        (f"{SPLT} 1,0.25,1,1,1,100 2,0.6,2,1,1,10", "--samples 1 --where EventId=1", [25]),
        (f"{SPLT} 1,0.3,1,1,1,100 2,0.6,2,1,1,10", "--samples 1 --where EventId=1", [30]),
        ("Period,PeriodWeight,MeanLoss 1,0.1,100 2,0.6,10", "", [16]),
        ("year,period_weight,loss 1,0.1,100 2,0.6,10", BY_YEAR, [16]),
        ("Period,PeriodWeight,Loss 1,0.1,100 1,0.2,5 2,0.6,10", "", "two different"),
        ("Period,PeriodWeight,Loss 1,0.7,100 3,0.6,10", "", "pass --periods"),
        ("Period,PeriodWeight,Loss 1,1.5,100 2,0.5,20", "", [80]),
        ("Period,PeriodWeight,Loss 1,1.5,100 3,0.5,20", "--periods 4", [40]),
        ("Period,PeriodWeight,Loss 1,0.03,100 3,0.03,200", "--periods 100", [3]),
        ("Period,PeriodWeight,Loss 1,0.02,100 70,0.02,200", "--periods 100", [3]),
        ("Period,PeriodWeight,Loss 1,0.1,100 2,0.6,10", "--by Period", "cannot choose"),
    ],
)
def test_uneven_weights(run, table, flags, means):
    found, notes = run(table, flags)
    assert means in notes if isinstance(means, str) else list(found.values()) == means


@pytest.mark.parametrize(
    ("table", "flags", "means"),
    [
        (
            MPLT,
            "",
            {"MeanLoss, SampleType=1": 25, "MeanLoss, SampleType=2": 2},
        ),
        (
            MPLT,
            "--period Period --periods 4 --where SampleType=2",
            {"MeanLoss": 2},
        ),
        (
            "Period,PeriodWeight,EventId,SummaryId,Quantile,Loss 1,.25,1,1,0.5,8 1,.25,1,1,0.9,40",
            "",
            {"Loss, Quantile=0.5": 2, "Loss, Quantile=0.9": 10},
        ),
        (
            "type,summary_id,period_no,event_id,mean 1,1,1,1,100 2,1,1,1,104",
            "--period period_no --periods 4",
            {"mean, type=1": 25, "mean, type=2": 26},
        ),
        (
            "EventId,SummaryId,SampleType,MeanLoss 1,1,1,10 2,1,1,30 1,1,2,12",
            "",
            {"MeanLoss, SampleType=1": 20, "MeanLoss, SampleType=2": 12},
        ),
        (
            "EventId,SummaryId,SampleId,Loss 1,1,-1,99 1,1,1,10 1,1,2,30 1,2,1,5",
            "",
            {"Loss, SummaryId=1": 20, "Loss, SummaryId=2": 5},
        ),
        ("event_id,sidx,loss 1,-3,99 1,1,10 1,2,30", "", {"loss": 20}),
        ("year,SampleId,loss 1,-1,99 1,1,10", BY_YEAR, {"loss": 2.5}),
        ("year,SampleId,loss 1,1,10 1,2,30", f"{BY_YEAR} --samples 2", {"loss": 5}),
        ("year,SampleId,loss 1,0,10 1,1,30", f"{BY_YEAR} --samples 2", {"loss": 5}),
        ("year,SampleId,loss 1,1,10 1,2,30", BY_YEAR, None),
        ("year,type,loss 1,wind,10 1,flood,30", BY_YEAR, {"loss": 10}),
        ("Quantile,Loss 0.5,10 0.9,30", "", {"Quantile": 0.7, "Loss": 20}),
    ],
)
def test_other_estimates_of_a_loss_are_never_added(run, table, flags, means):
    assert run(table, flags)[0] == means


def test_a_second_estimate_far_into_a_file(run):
    table = "EventId,SampleType,MeanLoss" + " 7,1,10.5" * 400_000 + " 7,2,12"
    assert "--by SampleType" in run(table)[1]
    assert list(run(table, "--by SampleType")[0].values()) == [10.5, 12]


def write(kind, keys):
    frame = pd.DataFrame({"key": keys, "loss": 2.0 ** np.arange(len(keys))})
    if kind == "xlsx":
        book = openpyxl.Workbook()
        for row in [list(frame), *zip(keys, frame.loss, strict=True)]:
            book.active.append(row)
        for (cell,) in book.active["A2:A4"] if isinstance(keys[0], int) else ():
            cell.value, cell.data_type = str(cell.value), "n"  # openpyxl would write a float
        book.save("table")
    elif kind == "npy":
        with open("table", "wb") as stream:
            np.save(stream, np.rec.fromarrays([np.array(keys), frame.loss], names="key,loss"))
    elif kind == "folder":
        frame.to_parquet("table", partition_cols=["key"])
    elif kind.endswith("csv"):
        slow = {"loss": frame.loss.map("${}".format)} if kind == "slow csv" else {}
        frame.assign(**slow).to_csv("table", index=False)
    else:
        getattr(frame, f"to_{kind}")("table")


@pytest.mark.parametrize("kind", ["csv", "slow csv", "parquet", "feather", "folder", "npy", "xlsx"])
@pytest.mark.parametrize(
    "keys",
    [[9100000000000001, 9100000000000002, 9100000000000003], ["007", "7", "1.10", "1.1", "1E5"]],
    ids=["long", "codes"],
)
def test_keys_stay_as_written(run, kind, keys):
    write(kind, keys)
    assert run(None, "--by key")[0] == {f"loss, key={key}": 2**k for k, key in enumerate(keys)}
    for k, key in enumerate(keys):
        assert run(None, f"--where key={key}")[0] == {"loss": 2**k}
    if isinstance(keys[0], int):
        assert run(None, "--period key --periods 3 --occurrence")[0] == {"loss": round(7 / 3, 9)}


def test_spellings_of_numbers(run):
    table = "rate,year,loss 0.10,1.0,4 0.25,1e+00,8 0.10,02,16"
    assert run(table, f"--where rate=0.1 {BY_YEAR}")[0] == {"loss": 5}
    assert run(table, f"{BY_YEAR} --column loss --occurrence")[0] == {"loss": 6}
    assert run(table, "--where year=1 --column loss")[0] == {"loss": 6}
    assert "not clear" in run("k,loss 07,1 007,2", "--where k=7")[1]
    assert "also has '007'" in run("k,loss 7,1 007,2", "--where k=7")[1]
    assert "rounded" in run("k,loss 9.1E+15,1 9.1E+15,2", "--by k")[1]
    assert "is empty" in run("year,loss a,1 ,2 b,3", BY_YEAR)[1]


def test_labels_that_look_alike(run):
    composed, apart = (unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD"))
    table = f"k,loss {composed},1 {apart},3 ＡＢ,5 AB,7"
    found, notes = run(table, "--by k")
    assert found == {f"loss, k={composed}": 2, "loss, k=ＡＢ": 5, "loss, k=AB": 7}
    assert "'AB' and 'ＡＢ'" in notes
    assert run(table, f"--where k={apart}")[0] == {"loss": 2}
    assert "also has 'AB'" in run(table, "--where k=ab")[1]


def test_groups_stored_by_version_0_2_still_verify(run):
    apart = unicodedata.normalize("NFD", "Zürich")
    run(f"k,n,loss {apart},007,1 Bern,0.50,2")
    old = {f"loss, k={apart}, n=7": pwl.compress([1]), "loss, k=Bern, n=0.5": pwl.compress([2])}
    pwl.save("old.json", old)
    assert main(["verify", "old.json", "table", "--by", "k", "--by", "n"]) == 0


@pytest.mark.parametrize(
    "kinds", [("int64", "float64"), ("float32", "float64"), ("int8", "int64"), ("null", "float64")]
)
def test_a_folder_whose_files_differ_in_type(run, kinds):
    Path("table").mkdir()
    first, second = [None] * 2 if kinds[0] == "null" else [1, 3], 1000 + 0.1 * ("float64" in kinds)
    for k, (kind, values) in enumerate(zip(kinds, (first, [second]), strict=True)):
        columns = {"g": pa.array([1] * len(values), kinds[1 - k].replace("null", "int8"))}
        pq.write_table(pa.table(columns | {"x": pa.array(values, kind)}), f"table/{k}.parquet")
    expected = np.nanmean(np.array([*first, second], float))
    assert run(None, "--by g --skip-invalid")[0] == {"x, g=1": round(expected, 9)}


@pytest.mark.parametrize(
    "keys",
    [
        pa.array([0.1, 0.2, 0.1], "float32"),
        pa.array([0.1, 0.2, 0.1]).dictionary_encode(),
        pa.array([Decimal("0.10"), Decimal("0.20"), Decimal("0.10")]),
    ],
    ids=["float32", "dictionary", "decimal"],
)
def test_filters_on_typed_columns(run, keys):
    pq.write_table(pa.table({"g": keys, "x": [1.0, 9, 3]}), "table")
    assert run(None, "--where g=0.1")[0] == {"x": 2}


def test_nulls_in_typed_columns(run):
    ids, gaps = [2**60 + 1, None, 2**60 + 2], pa.array([1.0, None, 9]).dictionary_encode()
    pa.feather.write_feather(pa.table({"k": ids, "x": [1.0, 5, 9], "y": gaps}), "table")
    assert "row 2" in run(None, "--column y")[1] and "row 2" in run(None, "--by k --column x")[1]
    assert run(None, "--column y --skip-invalid")[0] == {"y": 5}
    found = run(None, "--by k --column x --skip-invalid")[0]
    assert found == {f"x, k={ids[0]}": 1, f"x, k={ids[2]}": 9}
