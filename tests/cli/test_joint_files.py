"""Only losses are added up, each once; and VaR is kept at the usual levels."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import pwl_numba as pwl
from pwl_numba.cli import commands, main
from tests import data

MPLT = (
    "Period,PeriodWeight,EventId,SummaryId,MeanLoss,MaxLoss,FootprintExposure,MeanImpactedExposure "
    "1,.25,1,1,100,900,5000,4000 3,.25,2,1,20,70,800,700"
)
LARGEST = "--period year --periods 2 --occurrence --column loss"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Compress a shared file, or a table with spaces between its rows; return means and notes."""
    monkeypatch.chdir(tmp_path)

    def run(table, flags):
        if table.endswith(".csv"):
            if not (path := data.DATA.parent / "files" / table).exists():
                pytest.skip(f"{table} is not redistributed; put it in ../shared/files")
        else:
            (path := Path("table.csv")).write_text(table.replace(" ", "\n") + "\n")
        status = main(["compress", str(path), "--json", "-o", "out.json", *flags.split()])
        out, notes = capsys.readouterr()
        if status:
            return None, notes
        reading = flags.replace("--joint", "").split()
        assert main(["verify", "out.json", str(path), *reading]) == 0, capsys.readouterr()
        capsys.readouterr()
        return [each.get("total", each)["mean"] for each in json.loads(out).values()], notes

    return run


@pytest.mark.parametrize(
    ("table", "flags", "means", "note"),
    [
        ("total_column.csv", "--joint", None, "'Total' is the sum of 'Fire', 'Storm'"),
        ("total_column.csv", "--joint --totals drop", [16], "was left out"),
        ("total_column.csv", "--joint --totals keep", [32], "was added"),
        ("total_column.csv", "--joint --column Fire --column Storm", [16], ""),
        ("gross_beside_parts.csv", "--joint --period year --periods 6", None, "'claim' is the sum"),
        (
            "gross_beside_parts.csv",
            "--joint --period year --periods 6 --totals drop",
            [910 / 6],
            "",
        ),
        (
            "year,peril,loss 1,a,1 1,b,2 1,every,3 2,a,5 2,every,5 3,b,7 3,every,7",
            "--joint --period year --periods 4 --by peril --totals drop",
            [15 / 4],
            "peril=every' is the sum",
        ),
        ("day_of_year.csv", "--joint --period Year --periods 5", [2.88], "DayOfYear"),
        ("a,b,TIV,Weight 1,2,900,0.5 4,1,800,0.5", "--joint", [4], "not losses"),
        (MPLT, "--period Period", [30], "'MaxLoss'"),
        ("exceedance_curve.csv", "", None, "quantiles, not a sample"),
        ("summary_id,type,return_period,loss 1,1,100,9 1,1,10,2", "--column loss", None, "curve"),
        ("year,return_period,loss 1,2,9 2,1,3", "", [6], ""),
        (
            "event_in_two_rows.csv",
            "--period period_no --periods 2 --occurrence --column mean",
            [55],
            "one event",
        ),
        (
            "year,EventId,PerilCode,loss 1,7,WTC,60 1,8,WTC,70 1,7,WSS,50",
            LARGEST,
            [55],
            "one event",
        ),
        (
            "year,EventId,PerilCode,loss 1,7,WTC,60 1,8,WTC,70 1,7,WSS,50",
            f"{LARGEST} --by PerilCode",
            [25, 35],
            "",
        ),
        ("year,EventId,PerilCode,loss 1,7,WTC,60 1,8,,70 1,7,WTC,50", LARGEST, [35], ""),
        ("year,EventId,day,PerilCode,loss 1,7,3,WTC,60 1,7,90,WSS,50", LARGEST, [30], ""),
        ("year,EventId,loss 1,7,60 1,7,50", LARGEST, [30], "each row counts as one event"),
        ("year,CatNo,Peril,loss 1,7,1,60 1,7,2,50", LARGEST, [55], "added up as one event"),
    ],
)
def test_tables(run, table, flags, means, note):
    found, notes = run(table, flags)
    assert note in notes and found == (means and approx(means))


def test_a_joint_table_takes_the_flags_on_var(run):
    rows = np.random.default_rng(0).lognormal(size=(2000, 2)).round(1)
    table = "a,b " + " ".join(f"{a},{b}" for a, b in rows)
    run(table, "--joint --quantile 0.9 --quantile-accuracy 0.01")
    proof = pwl.load("out.json").total.certificate
    assert proof.exact_levels == (0.9, *pwl.USUAL_LEVELS) and proof.quantile_achieved <= 0.01


def test_a_streamed_file_says_where_its_var_lies(run, monkeypatch):
    monkeypatch.setattr(commands, "HELD_VALUES", 1000)
    sample = pwl.examples.pareto(200_000)
    run("loss " + " ".join(map(str, sample)), "")
    document, truth = json.loads(Path("out.json").read_text()), np.sort(sample)[189_999]
    ranges = document["distributions"][0]["certificate"]["quantile_ranges"]
    assert ranges[0][1] <= truth <= ranges[0][2] <= 1.005 * ranges[0][1]
    ranges[0][1:] = 1, 2
    Path("out.json").write_text(json.dumps(document))
    assert main(["verify", "out.json", "table.csv"]) == 1


def test_ties_in_a_file_of_single_precision(tmp_path):
    np.save(table := tmp_path / "a.npy", np.float32([[1.1, 2.2], [0, 3.3], [0, 1], [0, 0]]))
    assert main(["compress", str(table), "--joint", "-o", str(stored := tmp_path / "a.json")]) == 0
    assert pwl.load(stored).allocate(0.75).shares == approx([0.55, 2.75])
    assert main(["verify", str(stored), str(table)]) == 0
