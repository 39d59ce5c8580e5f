import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pwl_numba as pwl
from pwl_numba import examples
from pwl_numba.cli import commands, main, years
from tests import data


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = np.column_stack(
        (examples.treaty(20_000), examples.pareto(20_000), np.arange(20_000) % 3)
    )
    np.savetxt("losses.csv", table, delimiter=",", header="Treaty,=Fire,w", comments="")

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_demo(run):
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    assert all(word in out for word in ("points", "bytes", " ms ", "Certificate", "result TVaR"))


@pytest.mark.parametrize("flags", ["", "--method minimal --accuracy 0.01", "--metric wasserstein"])
@pytest.mark.parametrize("held", [commands.HELD_VALUES, 10_000])
def test_compress_show_verify(run, monkeypatch, flags, held):
    monkeypatch.setattr(commands, "HELD_VALUES", held)
    status, out, _ = run(f"compress losses.csv --weights W -o out.json --json {flags}")
    assert status == 0 and json.loads(out)["=Fire"]["x"] == pwl.load("out.json")["=Fire"].x.tolist()
    assert run("show out.json --json")[1] == out
    assert run("verify out.json losses.csv --weights w")[0] == 0
    status, out, _ = run("verify out.json losses.csv")
    assert status == 1 and out.count("BREACH") == 2


def test_verify_catches_each_kind_of_breach(run):
    run("compress losses.csv --column treaty -o out.json")
    run("compress losses.csv --column treaty -o out.csv")
    assert run("verify out.csv losses.csv")[0] == 0
    assert "over the bound" in run("verify out.csv losses.csv --accuracy 1e-5")[1]
    pwl.save("moved.json", pwl.load("out.json")["Treaty"] + 1e-7)
    assert "the mean is" in run("verify moved.json losses.csv --column 1 --accuracy 0.01")[1]
    with open("losses.csv") as source, open("twice.csv", "w") as target:
        lines = source.readlines()
        target.writelines(lines + lines[1:])
    assert "not 40,000" in run("verify out.json twice.csv")[1]


def test_plot(run):
    assert run("compress losses.csv --column =fire --method paper --plot out.png")[0] == 0
    with open("out.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compress missing.csv", "missing.csv: No such file"),
        ("compress losses.csv --column nope", "'Treaty'"),
        ("compress losses.csv --accuracy 5", "below 1"),
        ("compress losses.csv --accuracy x", "--help"),
        ("compress losses.csv -o losses.csv", "overwrite"),
        ("compress losses.csv -o nowhere/out.json", "folder"),
        ("compress losses.csv --weights w --method paper", "weights"),
        ("compress losses.csv --encoding nope", "--encoding"),
        ("compress .", "directory"),
        ("show losses.csv", "not a pwl_numba"),
    ],
)
def test_errors_are_one_line(run, line, message):
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err


def test_a_missing_extra_names_its_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert 'pip install ".[plot]"' in run("compress losses.csv --plot out.png")[2]


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_standard_input_and_progress_on_a_terminal():
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "pwl_numba", "compress", "-"]
    done = subprocess.run(
        command, input=b"a\x1b[2J\n1\n3\n", stdout=subprocess.PIPE, stderr=theirs, check=True
    )
    os.close(theirs)
    assert b"reading" in os.read(ours, 999)
    os.close(ours)
    assert done.stdout.startswith(rb"a\x1b[2J: ") and b"mean 2," in done.stdout


FILES = data.DATA.parent / "files"


@pytest.mark.parametrize(
    ("name", "asks", "flags", "means"),
    [
        ("commented_header.txt", None, "", {"gross": 250, "ceded": 100, "net": 150}),
        ("r_write_table.txt", None, "", {"gross": 250, "net": 150}),
        ("pandas_series.csv", "line 1", "--header-line 1", {"0": 12}),
        ("years_as_names.csv", "line 1", "--header-line 1", {"2024": 12, "2025": 22}),
        ("currency.csv", None, "", {"loss": 1000, "ratio": 0.5}),
        ("month_beside_amount.csv", "line 2", "--decimal ,", {"Schaden": 14_000}),
        ("space_thousands.txt", "line 2", "--decimal ,", {"Brutto Schaden": 4500}),
        ("inch_marks.csv", "line 2", "--quotes ignore", {"loss": 250}),
        ("statistics_below.csv", "line 6", "--totals drop", {"loss": 150}),
        ("subtotals.csv", "line 4", "--totals drop", {"loss": 150}),
        ("unquoted_thousands.csv --column loss", "line 3", "", None),
        ("unquoted_thousands.csv", "line 3", "", None),
        ("one_column_gap.csv", "line 3", "--skip-invalid", {"loss": 20}),
        ("losses.csv.gz", None, "", {"loss": 25}),
        ("year_loss_table.csv", None, "", {"Loss": 120}),
        ("year_loss_table.csv --period year", "guessed", "--periods 10", {"Loss": 60}),
        ("year_loss_table.csv", None, "--period Year --periods 10 --occurrence", {"Loss": 53}),
    ],
)
def test_users_files(run, name, asks, flags, means):
    if not FILES.exists():
        pytest.skip("these files are not redistributed; put them in ../shared/files")
    if asks:
        status, _, err = run(f"compress {FILES}/{name}")
        assert status == 2 and asks in err and flags.partition(" ")[0] in err
    if means:
        status, out, err = run(f"compress {FILES}/{name} {flags} --json")
        assert {key: facts["mean"] for key, facts in json.loads(out).items()} == pytest.approx(
            means
        )
        assert "read '" in err and (
            name != "year_loss_table.csv" or ("--period" in err) != bool(flags)
        )


@pytest.mark.parametrize(
    ("flag", "kind", "mean"), [("", 3, 232_122.9), ("--occurrence", 1, 215_767.5)]
)
def test_a_catastrophe_models_own_results(run, flag, kind, mean):
    known = data.shared("oasis/gul_S1_ept")
    levels, tails = (
        known[(known[:, 1] == 2) & (known[:, 2] == k) & (10_000 % known[:, 3] == 0)]
        for k in (kind, kind + 1)
    )
    line = f"{data.DATA}/oasis/gul_S1_splt.csv {flag}" + "".join(
        f" --return-period {t}" for t in levels[:, 3]
    )
    status, _, err = run(f"compress {line} -o out.json")
    [dist] = pwl.load("out.json").values()
    assert (
        status == 0 and "assumed 10 samples" in err and dist.mean() == pytest.approx(mean, abs=0.06)
    )
    assert dist.return_level(levels[:, 3]) == pytest.approx(levels[:, 4], rel=2e-7)
    assert dist.return_level(tails[:, 3], "tvar") == pytest.approx(tails[:, 4], rel=2e-6)
    assert run(f"verify out.json {line}")[0] == 0


def test_a_standard_table_that_cannot_settle_its_samples(run):
    rows = ["1,0.25,1,1,-1,99", "1,0.25,1,1,2,8", "3,0.25,2,1,1,4", "3,0.25,2,2,1,12"]
    Path("a").write_text("\n".join(["Period,PeriodWeight,EventId,SummaryId,SampleId,Loss", *rows]))
    assert "--samples" in run("compress a")[2]
    for flags, means in [
        ("--samples 3", [1, 1]),
        ("--where SampleId=-1", [24.75]),
        ("--periods 8", [1.5, 1.5]),
    ]:
        assert [
            f["mean"] for f in json.loads(run(f"compress a {flags} --json")[1]).values()
        ] == pytest.approx(means)
    Path("a").write_text(Path("a").read_text().replace("3,0.25", "3,0.5"))
    assert json.loads(run("compress a --samples 2 --json")[1])["Loss, SummaryId=1"][
        "mean"
    ] == pytest.approx(2)


@pytest.mark.parametrize("kind", ["csv", "slow csv", "parquet", "xlsx"])
@pytest.mark.parametrize("how", ["sum", "max"])
def test_periods_groups_and_filters_agree_with_pandas(run, kind, how):
    rng = np.random.default_rng(0)
    keys = {"Year": range(1, 41), "Run": ["a", "b"], "Peril": ["wind", "flood x"], "Zone": [1, 2]}
    frame = pd.DataFrame(
        {k: rng.choice(v, 500) for k, v in keys.items()} | {"Loss": rng.lognormal(size=500)}
    )
    written = frame.assign(Loss=frame.Loss.map("${!r}".format)) if kind == "slow csv" else frame
    {"parquet": written.to_parquet, "xlsx": written.to_excel}.get(kind, written.to_csv)(
        "a.xlsx", index=False
    )
    flags = (
        "a.xlsx --period Year --period Run --periods 100 --by Peril --where Zone=2"
        + " --occurrence" * (how == "max")
    )
    assert (
        run(f"compress {flags} -o out.json --quantile-accuracy 0.01")[0]
        == run(f"verify out.json {flags}")[0]
        == 0
    )
    for peril, rows in frame[frame.Zone == 2].groupby("Peril"):
        with pytest.warns(pwl.InputWarning, match="line up"):
            expected = pwl.period_losses(
                rows[["Year", "Run"]], rows.Loss, 100, occurrence=how == "max"
            )
        assert expected.sum() == pytest.approx(rows.groupby(["Year", "Run"]).Loss.agg(how).sum())
        assert pwl.tvar_error(pwl.load("out.json")[f"Loss, Peril={peril}"], expected) <= 1e-3
    assert "distinct periods" in run(f"compress {flags} --periods 50")[2]


def test_verify_checks_var(run):
    run("compress losses.csv --column 2 -o out.json")
    assert "VaR error" in run("verify out.json losses.csv --quantile-accuracy 0.001")[1]
    assert run("verify out.json losses.csv --quantile 0.995")[0] == 0
    run("compress losses.csv --column 2 -o out.json --no-usual-levels")
    assert run("verify out.json losses.csv --quantile 0.995")[0] == 1
    run("compress losses.csv --column 2 -o out.json --quantile 0.995 --quantile-accuracy 0.001")
    assert (
        run("verify out.json losses.csv")[0] == 0
        and "the sample's is in" in run("show out.json")[1]
    )


def test_outputs(run, monkeypatch):
    assert json.loads(run("compress losses.csv -o -")[1])["format"] == "pwl_numba"
    assert "cannot write .xlsx" in run("compress losses.csv -o out.xlsx")[2]
    name = "損" * 80
    assert run(f"compress losses.csv -o {name}")[0] == 0
    os.chmod(name, 0o444)
    assert "read-only" in run(f"compress losses.csv -o {name}")[2]
    with open("losses.csv") as source:
        monkeypatch.setattr(sys, "stdin", source)
        assert "overwrite" in run("compress - -o losses.csv")[2]


def test_joint_tables(run):
    status, out, _ = run(
        "compress losses.csv --joint --weights w --group all=Treaty+=Fire -o j.json --plot j.png"
    )
    assert status == 0 and "shares of TVaR" in out and Path("j.png").stat().st_size > 9000
    columns = np.loadtxt("losses.csv", delimiter=",", skiprows=1).T
    table = dict(zip(["Treaty", "=Fire", "w"], columns, strict=True))
    assert pwl.load("j.json") == pwl.compress_joint(
        table, weights="w", groups={"all": ["Treaty", "=Fire"]}
    )
    facts = json.loads(run("show j.json --json --confidence")[1])["j"]
    assert facts["lines"]["Treaty"]["shares"][2] == pwl.load("j.json").allocate(0.99).shares[0]
    assert facts["total"]["confidence"]["level"] == 0.95
    assert run("verify j.json losses.csv --weights w")[0] == 0
    # Swapping the lines' rows keeps the total and each line, and only the shares can show it.
    stored = json.loads(Path("j.json").read_text())
    first, second = stored["distribution"]["lines"]
    first["scenarios"][-5], second["scenarios"][-5] = (
        second["scenarios"][-5],
        first["scenarios"][-5],
    )
    Path("j.json").write_text(json.dumps(stored))
    status, out, _ = run("verify j.json losses.csv --weights w")
    assert status == 1 and out.count("BREACH") == 1 and "the shares: BREACH" in out


def test_a_joint_table_of_events(run):
    Path("e.csv").write_text("year,peril,loss\n4,wind,10\n1,fire,7\n4,fire,1\n2,wind,3\n4,wind,5\n")
    flags = "e.csv --period year --periods 5 --by peril --column loss"
    assert run(f"compress {flags} --joint --group both=fire+wind -o j.json")[0] == 0
    assert pwl.load("j.json").allocate(0.6).shares == pytest.approx([4, 7.5])
    assert run(f"verify j.json {flags}")[0] == 0
    for line, message in (
        (f"{flags} --joint --occurrence", "--occurrence"),
        ("e.csv --joint --by peril --column loss", "needs --period"),
        (f"{flags} --joint --by year", "not parts of one total"),
        (f"{flags} --group a=fire", "needs --joint"),
        (f"{flags} --joint --metric wasserstein", "needs --metric tvar"),
    ):
        status, _, err = run(f"compress {line}")
        assert status == 2 and message in err


def test_confidence_on_request(run):
    assert "confidence" not in run("compress losses.csv")[1]
    status, out, _ = run("compress losses.csv --confidence 0.9")
    assert (
        status == 0 and "90% confidence" in out and "too heavy" in out and "only 20 values" in out
    )


@pytest.mark.parametrize(("name", "read"), [("y.csv", pd.read_csv), ("y.parquet", pd.read_parquet)])
def test_simulate(run, monkeypatch, name, read):
    line = pwl.compress(examples.treaty(999))
    model = pwl.RiskSum({"=fire": line, "motor": line}, pwl.copulas.Gumbel(2))
    pwl.save("model.json", model)
    assert run(f"simulate model.json --years 500 --seed 3 -o {name}")[0] == 0
    written = read(name)
    assert written.columns[0] == ("'=fire" if name == "y.csv" else "=fire")
    assert written["motor"].to_numpy() == pytest.approx(model.simulate(500, 3)["motor"], 1e-15)
    monkeypatch.setattr(years, "_BATCH_VALUES", 0)
    monkeypatch.setattr(years, "_LEAST_BATCH", 200)
    run(f"simulate model.json --years 500 -o {name}")
    written = read(name).to_numpy()
    assert len(written) == 500 and not np.array_equal(written[:200], written[200:400])


def test_simulate_refuses_without_losing_a_file(run):
    run("compress losses.csv -o lines.json")
    pwl.save("model.json", pwl.Compound(2, 3))
    before = Path("losses.csv").read_bytes()
    for line, message in (
        ("lines.json --years 9 -o losses.csv", "not their dependence"),
        ("model.json --years 0 -o losses.csv", "years"),
        ("model.json --years 9 -o years.xlsx", ".csv or .parquet"),
    ):
        status, _, err = run(f"simulate {line}")
        assert status == 2 and message in err
    assert Path("losses.csv").read_bytes() == before and not Path("years.xlsx").exists()
