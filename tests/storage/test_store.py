import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pwl_numba as pwl
from pwl_numba import examples
from pwl_numba.storage import store

VERSION_1 = Path(__file__).with_name("version1.json")
UNIT = pwl.PiecewiseLinear([0, 1], [0, 1])


def test_version_1_opens_whole():
    """Every later release must pass this, with the file unchanged."""
    stored, entries = pwl.load(VERSION_1), json.loads(VERSION_1.read_text())["distributions"]
    assert list(stored) == ["ten", "Schäden", 7, "smooth"]
    for entry in entries[:3]:
        dist = stored[entry["name"]]
        assert (dist.x.tolist(), dist.y.tolist()) == (entry["x"], entry["y"])
        proof = entry["certificate"]
        assert dist.certificate == (proof and pwl.Certificate(**proof))
    assert stored["ten"].mean() == pytest.approx(8.58) and stored[7].cdf(1 / 3) == 0.8
    smooth = stored["smooth"]
    assert smooth.stats("mvsk") == pytest.approx((10, 4, 0, 0.1 * 24**0.5))
    assert (smooth.smoothing, smooth.nonnegative, smooth.wisd) == (0.25, True, pytest.approx(0.04))


@given(
    st.lists(st.floats(-1e290, 1e290), min_size=2, max_size=9),
    st.text(st.characters(codec="utf-8", exclude_characters="\0")),
)
def test_round_trips_are_bit_exact(tmp_path_factory, values, name):
    dist = pwl.PiecewiseLinear(sorted(values), np.linspace(0, 1, len(values)))
    for file in ("a.json", "a.CSV"):
        path = tmp_path_factory.getbasetemp() / file
        pwl.save(path, dist)
        assert pwl.load(path).x.tobytes() == dist.x.tobytes()
        pwl.save(path, {name: dist, "other": UNIT})
        assert pwl.load(path) == {name: dist, "other": UNIT}


def test_certificates_and_densities_come_back(tmp_path):
    dist, density = (
        pwl.compress(examples.lognormal()),
        pwl.HermiteDensity.fit(examples.lognormal(300)),
    )
    pwl.save(tmp_path / "a", dist)
    assert pwl.load(tmp_path / "a").certificate == dist.certificate
    assert (tmp_path / "a").stat().st_size < 4000
    pwl.save(tmp_path / "a", {np.int64(3): density})
    assert pwl.load(tmp_path / "a") == {3: density}


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "+A1", "-2", "@SUM(A1)", "\t=1", " =1", "'quoted", "1e5", "fire"]
    pwl.save(tmp_path / "a.csv", dict.fromkeys(names, UNIT))
    with open(tmp_path / "a.csv", newline="") as stream:
        assert {row[0][0] for row in csv.reader(stream)} == {"n", "'", "f"}
    assert list(pwl.load(tmp_path / "a.csv")) == names


def test_text_is_escaped_in_html(tmp_path):
    (tmp_path / "a").write_text(VERSION_1.read_text().replace('"fast"', '"<script>"'))
    page = pwl.load(tmp_path / "a")["ten"]._repr_html_()
    assert "<script>" not in page and "&lt;script&gt;" in page


def test_a_table_that_a_spreadsheet_saved_again(tmp_path):
    (tmp_path / "a.csv").write_bytes("X;Y;\r\n-1,5;0;\r\n\r\n2.000,25;1;\r\n".encode("utf-16"))
    assert pwl.load(tmp_path / "a.csv") == pwl.PiecewiseLinear([-1.5, 2000.25], [0, 1])


def test_whole_numbers_that_another_language_wrote_as_floats(tmp_path):
    (tmp_path / "a").write_text(VERSION_1.read_text().replace('"version": 1', '"version": 1e0'))
    assert pwl.load(tmp_path / "a") == pwl.load(VERSION_1)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "a.json"
    pwl.save(path, UNIT)
    path.chmod(0o640)
    pwl.save(path, 2 * UNIT)
    with pytest.raises(TypeError, match="to_pwl"):
        pwl.save(path, {"a": UNIT, "b": [1, 2]})

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space.*a.json"):
        pwl.save(path, UNIT)
    assert pwl.load(path) == 2 * UNIT and path.stat().st_mode & 0o777 == 0o640
    assert list(tmp_path.iterdir()) == [path]


def test_every_truncation_is_named(tmp_path):
    text = VERSION_1.read_text().rstrip()
    for size in range(0, len(text), 7):
        (tmp_path / "a").write_text(text[:size])
        with pytest.raises(ValueError, match="truncated"):
            pwl.load(tmp_path / "a")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 99', "newer"),
        ('"pwl_numba"', '"other"', "not a pwl_numba file"),
        ('"version": 1', '"version": 1, "version": 1', "repeats"),
        ('"version": 1', '"version": ' + "[" * 100_000, "nested deeper"),
        ('"version": 1,', '"version": 1,,', "damaged"),
        ("[0.1,", "[NaN,", "NaN"),
        ("[0.1,", "[0.9,", "must not decrease"),
        ("[0.1,", '["0.1",', "only numbers"),
        ('"name": 7', '"name": "ten"', "distinct"),
        ('"hermite"', '"pickle"', "type"),
        ('"requested": 0.1', '"requested": -1', "negative"),
        ('"scale": 2.0', '"scale": 1' + "0" * 400, "large"),
        ("0.0, 0.1]", "0.0, -0.5]", "falls to"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_files(tmp_path, old, new, message):
    (tmp_path / "a").write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        pwl.load(tmp_path / "a")


def test_foreign_and_oversized_files(tmp_path):
    for name, data, message in [
        ("a", b"\x80\x04pickle", "not a pwl_numba file"),
        ("a.csv", "name,x,y\nпожар,0,0\nпожар,1,1\n".encode("cp1251"), "line 2.*UTF-8"),
        ("a.csv", b"name,x,y\n", "truncated"),
        ("a.csv", b"x,y\n0,0\nn/a,1\n", "line 3 has.*n/a"),
        ("a.csv", b"loss\n1\n", "no header"),
        ("a.csv", b"x,y\n0,0\n1,0.5\n", "truncated"),
        ("a.csv", b"name,x,y\na,0,0\na,1,1\nb,0,0\n", "truncated.*'b'"),
    ]:
        (tmp_path / name).write_bytes(data)
        with pytest.raises(ValueError, match=message):
            pwl.load(tmp_path / name)
    os.truncate(tmp_path / "a", store.LARGEST_FILE + 1)
    with pytest.raises(ValueError, match="limit"):
        pwl.load(tmp_path / "a")


@pytest.mark.parametrize("name", ["lines.xlsx", "lines.PARQUET", "lines.json.gz"])
def test_a_suffix_of_another_format_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match="cannot write"):
        pwl.save(tmp_path / name, pwl.compress([1, 2]))
    assert not list(tmp_path.iterdir())
