import json
import os
import subprocess
import sys

import numpy as np
import pytest

import pwl_numba as pwl
from pwl_numba import examples
from pwl_numba.cli import commands, main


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
