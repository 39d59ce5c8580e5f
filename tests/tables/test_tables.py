import bz2
import gzip
import io
import itertools
import lzma
import math
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pwl_numba.tables import containers, delimited, text
from pwl_numba.tables import read as tables
from pwl_numba.tables.options import ReadOptions
from pwl_numba.tables.parsing import parse_block

LOSSES = [1234.5, 17.25, 2000000.0, -8.0]
CLEAN = "Loss\n1234.5\n17.25\n2000000\n-8\n"


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        path = tmp_path / "file"
        if data is not None:
            path.write_bytes(data.encode() if isinstance(data, str) else data)
        batches = list(tables.read_batches(str(path), ReadOptions(**options)))
        return {name: tables.joined([b[name] for b in batches])[0].tolist() for name in batches[0]}

    return read


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", " \n", ",\n", ";;\n;;\n")),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        "Claims in 2024, gross\n\n" + CLEAN,
        "Loss\n1234,5\n17,25\n2000000\n-8\n",
        "Loss\n1,234.50\n17.25\n2,000,000.00\n(8.00)\n",
        'Loss\n"1,234.50"\n17.25\n"20,00,000"\n\u22128\n',
        "Loss\n1'234.5\n1.725E+01\n2'000'000\n-8.\n",
        "sep=;\nWhen;Loss\nMärz;1.234,5\nx;17,25\ny;2.000.000\nz;-8\n".encode("cp1252"),
        "Report;\n;\nWhen;Loss\n1.2.2024;1\u00a0234,5\nx;17,25\ny;2 000 000\nz;-8\n",
        "Note\t Loss \na, b\t1234.5\n\t17.25\nc\t2e6\nd\t-8\n",
        'Note,Loss\n"two\nlines, ""quoted""",1234.5\nb,17.25\nc,2e6\nd,-8\n',
        ",Loss\n0,1234.5\n1,17.25\n2,2000000.0\n3,-8.0\n",
        "Kind   Loss\n  a   1234.5\n  b  17.25\n  c  2e6\n  d  -8\n",
    ],
)
def test_files_as_people_save_them(read, data):
    assert read(data) == {"Loss": LOSSES}
    assert read(data, columns=(" LOSS",)) == {"Loss": LOSSES}


def test_files_without_a_header(read):
    assert read(CLEAN[5:]) == {"column 1": LOSSES}
    assert read("1.5,2\n3,4\n", columns=("2",)) == {"column 2": [2, 4]}
    assert read("2020,2021\n3,4\n", header_line=1) == {"2020": [3], "2021": [4]}
    assert read("Fire,2021\n3,4\n5,6\n") == {"Fire": [3, 5], "2021": [4, 6]}


@pytest.mark.parametrize(
    ("data", "message", "options", "values"),
    [
        ("Loss\n1,234\n5,678\n", "line 2.*--decimal", {"decimal": ","}, [1.234, 5.678]),
        ("Loss\n520\n1.234\n", "line 3.*--decimal", {"decimal": ","}, [520, 1234]),
        ("a;Loss\nx;1.234\ny;5.678\n", "line 2.*--decimal", {"decimal": "."}, [1.234, 5.678]),
        ("1,234\n5,678\n", "line 1.*--delimiter", {"decimal": "."}, [1234, 5678]),
        ("1,5\n2,25\n", "line 1.*--decimal", {"delimiter": ","}, [1, 2]),
        ("a,Loss\nx,1\nTotal,1\ny,2\n", "line 3.*--totals", {"totals": "drop"}, [1, 2]),
        ("Loss\n1\n2\n3\n4\n10\n", "line 6.*--totals", {"totals": "drop"}, [1, 2, 3, 4]),
        ("Loss\n1\n2\n3\n4\n10\n", "line 6.*--totals", {"totals": "keep"}, [1, 2, 3, 4, 10]),
        ("Loss\n1\nabc\n3\n", "line 3.*--skip-invalid", {"skip_invalid": True}, [1, 3]),
        ("Loss\nN/A\n1\n3\n", "line 2.*--skip-invalid", {"skip_invalid": True}, [1, 3]),
        (
            "Loss\nabout 9\n1\n3\n",
            "lines 1 and 2",
            {"header_line": 1, "skip_invalid": True},
            [1, 3],
        ),
        ("NaN\n1\n3\n", "line 1.*--skip-invalid", {"skip_invalid": True}, [1, 3]),
        ("Loss\n1\n1e999\n3\n", "line 3", {"skip_invalid": True}, [1, 3]),
        ("a,Loss\nx,1\ny,\nz,3\n", "line 3.*empty", {"skip_invalid": True}, [1, 3]),
        (
            "a,Loss\nx,?!\ny,1\nz,3\n",
            "lines 1 and 2",
            {"header_line": 1, "skip_invalid": True},
            [1, 3],
        ),
    ],
)
def test_doubts_name_the_line_and_the_flag(read, data, message, options, values):
    with pytest.raises(ValueError, match=message):
        read(data)
    assert next(iter(read(data, **options).values())) == values


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "empty"),
        ("Loss\n", "no numbers|no column"),
        ("a,b\nx,y\nz,w\n", "no column of numbers"),
        ("Loss\n1.5\n2,5\n", "line 3.*decimal mark"),
        ("a,b\n1.5,2\n3,4,5\n6,7\n8,9\n1,2\n", "line 3 has 3 fields"),
        ("a,a\n1.5,2\n", "several columns"),
        (b"\x00\x01\x00\x00\x02\x03", "not text"),
        (b"PK\x03\x04junk", "damaged"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        ("1" * (text.LONGEST_LINE + 9), "line 1 is longer"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_files(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


def test_trouble_far_into_a_large_file(read):
    body = "Loss\r\n" + "512\r\n" * 700_000
    assert read(body + "1234,5\r\n")["Loss"] == [512] * 700_000 + [1234.5]
    with pytest.raises(ValueError, match="line 700003"):
        read(body + "\r\noops\r\n")
    with pytest.raises(ValueError, match="line 700002 is the sum"):
        read(body + f"{512 * 700_000}\r\n\r\n")


def parse(cells, margin=40):
    """Numbers within 32 bytes of either end of the text are read byte by byte."""
    text = "\n" * margin + "\n".join(cells) + "\n" * (margin + 1)
    data, out = np.frombuffer(text.encode(), np.uint8), np.empty((1, len(cells)))
    count = parse_block(
        data, ord(","), ord("."), np.zeros(1, np.int64), delimited._powers_of_ten(), out
    )
    return out[0, :count].tolist() if count >= 0 else None


def test_the_kernel_reads_every_length_on_both_sides_of_the_mark():
    rng = np.random.default_rng(0)
    for start, count in itertools.product(("", "0", "0" * 14, "1" + "0" * 7), range(1, 36)):
        figures = start + "".join(map(str, rng.integers(1, 10, count)))
        cells = [figures] + [f"{figures[:k]}.{figures[k:]}" for k in range(len(figures) + 1)]
        for cell in cells:
            ours = parse([cell])
            assert ours == parse([cell], margin=0)
            may_give_up = len(figures.lstrip("0")) > 19 or float(cell) > 1e15  # beside a tie
            assert ours == [float(cell)] or (ours is None and may_give_up)


@pytest.mark.parametrize("neighbour", "/:\x7f\xb0")
def test_the_kernel_takes_no_neighbour_of_the_digits_for_one(neighbour):
    assert parse([f"12{neighbour}4.5"]) is parse([f"124.5{neighbour}"]) is None


@pytest.mark.parametrize("digits", [17, 18, 19])
def test_the_kernel_rounds_numbers_beside_a_tie(digits):
    values = np.random.default_rng(digits).lognormal(0, 60, 20_000).tolist()
    ties = [Decimal(v) + Decimal(math.ulp(v)) / 2 for v in values if not 1e9 < v < 1e26]
    cells = [f"{tie:.{digits - 1}e}" for tie in ties]
    assert parse(cells) == [float(cell) for cell in cells]


def test_the_kernel_rounds_as_python_does():
    rng = np.random.default_rng(0)
    values = (rng.normal(size=30_000) * 10.0 ** rng.integers(-200, 200, 30_000)).tolist()
    for style in ("{!r}", "{:.18e}", "{:.6g}"):
        cells = [style.format(value) for value in values if not 1e14 < abs(value) < 1e26]
        assert parse(cells) == [float(cell) for cell in cells]


@given(
    st.from_regex(
        r"[-+]?[0-9]{0,22}\.?[0-9]{0,22}([eE][-+]?[0-9]{0,3})?[x.]?", fullmatch=True
    ).filter(len)
)
def test_the_kernel_is_right_or_gives_up(cell):
    assert (ours := parse([cell])) is None or ours == [float(cell)]
    assert parse([cell], margin=0) == ours
    assert parse(["9007199254740993"]) in (None, [9007199254740992.0])


def test_binary_files(read, tmp_path):
    path, frame = (
        tmp_path / "file",
        pd.DataFrame({"Kind": list("abcd"), "Loss": LOSSES}, index=[9, 2, 4, 1]),
    )
    frame.to_parquet(path)
    assert read(None) == {"Loss": LOSSES}
    for array, name in [
        (np.array(LOSSES, ">f4"), "column 1"),
        (frame[["Loss"]].to_records(index=False), "Loss"),
    ]:
        with open(path, "wb") as stream:
            np.save(stream, array)
        assert read(None) == {name: LOSSES}
    for array, message in [
        (np.array([{}]), "(?i)object"),
        (np.array([[1, 2], [3, np.nan]]), "row 2.*column 2"),
    ]:
        with open(path, "wb") as stream:
            np.save(stream, array)
        with pytest.raises(ValueError, match=message):
            read(None)


def test_workbooks(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Claims"],
        [],
        ["Kind", "Loss"],
        ["a", 1234.5],
        ["b", "17,25"],
        ["c", 2e6],
        ["d", -8],
    ]:
        book.active.append(row)
    book.save(tmp_path / "file")
    assert read(None) == {"Loss": LOSSES}
    other = book.create_sheet("Other")
    for row in (["Loss"], [1], [2], [4], ["=A2+1"]):
        other.append(row)
    book.save(tmp_path / "file")
    with pytest.raises(ValueError, match="--sheet"):
        read(None)
    with pytest.raises(ValueError, match="line 5.*=A2"):
        read(None, sheet="other")


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("# run 7\n# a b\n1 4\n2 5\n", {"a": [1, 2], "b": [4, 5]}),
        ("# made by a model\nid,a\n1,4\n2,5\n", {"a": [4, 5]}),
        ("#,a\n1,4\n2,5\n", {"a": [4, 5]}),
        ('"a" "b"\n"7" 1 4\n"3" 2 5\n', {"a": [1, 2], "b": [4, 5]}),
        (",0\n0,1.5\n1,2.5\n", {"0": [1.5, 2.5]}),
        (
            'a,b\n"($1,200.50)",7%\n $ - ,0\n-$3,0.1%\n',
            {"a": [-1200.5, 0, -3], "b": [0.07, 0, 0.001]},
        ),
        ("a\n1.200,50 €\n3,00- €\n", {"a": [1200.5, -3]}),
        ("kind,a\nTotal loss,1\nSummerville,2\nMaxwell,4\n", {"a": [1, 2, 4]}),
        ("ClaimNo,policy_id,AccidentYear,paid\n1,2,2020,5\n2,3,2021,6\n", {"paid": [5, 6]}),
    ],
)
def test_files_as_programs_write_them(read, data, expected):
    assert read(data) == expected


@pytest.mark.parametrize(
    ("data", "message", "options", "values"),
    [
        ("0\n1.5\n2.5\n", "line 1.*--header-line", {"header_line": 1}, [1.5, 2.5]),
        ("0,1\n7.5,3\n2.5,4\n", "line 1.*--header-line", {"header_line": 0}, [0, 7.5, 2.5]),
        ("1999;2000\n1,5;3\n2,5;4\n", "line 1.*--header-line", {"header_line": 1}, [1.5, 2.5]),
        ("m\ta\n2024.01\t1.200\n2024.02\t80\n", "line 2.*--decimal", {"decimal": ","}, [1200, 80]),
        ("Gross loss\n1 200\n3 400\n", "line 2.*--decimal", {"decimal": "."}, [1200, 3400]),
        (
            'k,a\n"6 pipe,1\nb,2\n8",3\nc,4\n',
            "line 2.*--quotes",
            {"quotes": "ignore"},
            [1, 2, 3, 4],
        ),
        ("k,a\nx,1\ny,2\nStd. dev.,7\n", "line 4.*--totals", {"totals": "drop"}, [1, 2]),
        ("k,a\nx,1\nTotal fire,1\ny,2\n", "line 3.*--totals", {"totals": "drop"}, [1, 2]),
        ("k,a\nx,1\ny,-\nz,2\n", "line 3.*--dash-is-zero", {"dash_is_zero": True}, [1, 0, 2]),
        ('a\n1\n""\n2\n', "line 3.*empty", {"skip_invalid": True}, [1, 2]),
    ],
)
def test_more_doubts(read, data, message, options, values):
    test_doubts_name_the_line_and_the_flag(read, data, message, options, values)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a,note\n9.5,\n1,200.5,\n7.5,\n6.5,\n", "line 3 has 3 fields"),
        ("a,b\n1.5,2\n3\n4,5\n6,7\n", "line 3 has 1 fields"),
        ("a\n$1\n€2\n", "line 3.*one unit"),
        ("a\n5%\n0.07\n", "line 3.*one unit"),
    ],
)
def test_rows_that_may_have_shifted(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data, columns=("a",))


def zipped(data):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/a.csv", data)
        archive.writestr("__MACOSX/._a.csv", "clutter")
    return packed.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_packed_files(read, pack, monkeypatch):
    packed = pack(CLEAN.encode())
    assert read(packed) == {"Loss": LOSSES}
    at = min(45, len(packed) // 2)
    for damaged in (packed[:-12], packed[:at] + bytes(9) + packed[at + 9 :]):
        with pytest.raises(ValueError, match="damaged"):
            read(damaged)
    monkeypatch.setattr(containers, "FREE_BYTES", 10_000)
    with pytest.raises(ValueError, match="limit"):
        read(pack(b"1\n" * 2_000_000))


def test_other_containers(read, tmp_path):
    frame = pd.DataFrame(
        {"Loss": LOSSES, "part": [1, 1, 2, 2]}, pd.Index([9, 2, 4, 1], name="when")
    )
    frame[["Loss"]].to_feather(tmp_path / "file")
    assert read(None) == read(gzip.compress(frame[["Loss"]].to_parquet())) == {"Loss": LOSSES}
    np.savez_compressed(packed := io.BytesIO(), Loss=LOSSES, seed=3)
    assert read(packed.getvalue()) == {"Loss": LOSSES}
    (tmp_path / "file").unlink()
    frame.to_parquet(tmp_path / "file", partition_cols=["part"])
    assert read(None) == {"Loss": LOSSES}
    assert read(None, by=("part",)) == {"Loss, part=1": LOSSES[:2], "Loss, part=2": LOSSES[2:]}


def test_a_very_wide_table(read):
    table = np.random.default_rng(0).random((5, 20_000))
    found = read(pd.DataFrame(table).add_prefix("s").to_csv(index=False))
    assert np.array_equal(np.transpose(list(found.values())), table)
