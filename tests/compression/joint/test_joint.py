"""Shares of a joint table are within their proven errors of those of an exact, slow twin."""

import json
import math
import pickle
from fractions import Fraction

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx

import pwl_numba as pwl
from pwl_numba import distortions
from tests import data

KINDS = ["normal", "ties", "counts", "atoms", "heavy", "two tails", "negative", "rare", "gaps"]


def random_table(seed, size=None):
    rng = np.random.default_rng(seed)
    size, common = size or int(rng.choice([3, 40, 700, 3000])), rng.choice(KINDS)
    kinds = [common if rng.random() < 0.6 else rng.choice(KINDS) for _ in range(rng.integers(1, 7))]
    columns = [data.SHAPES[kind](rng, size) for kind in kinds] + [rng.integers(2, size=size)]
    columns[-1][:2] = 0, 1
    columns += [np.full(size, 7.1)] * (seed % 3 == 0) + [-columns[0]] * (seed % 5 == 0)
    weights = [None, rng.integers(0, 4, size) + (np.arange(size) < 2), rng.lognormal(0, 3, size)]
    return np.column_stack(columns) * 2.0 ** rng.integers(-40, 40), weights[seed // 2 % 3]


class Exact:
    """Sort all the rows, and average those whose totals are equal but for rounding."""

    def __init__(self, table, weights, kind=np.longdouble):
        weights = np.ones(len(table)) if weights is None else weights * 1.0
        table, weights = table[weights > 0], weights[weights > 0]
        totals = np.array(list(map(math.fsum, table)))
        order = np.argsort(-totals, kind="stable")
        sizes = np.abs(table[order]).sum(axis=1)
        gaps = -np.diff(totals[order], prepend=np.inf)
        starts = np.flatnonzero(gaps > 2.0**-50 * np.maximum(sizes, np.roll(sizes, 1)))
        self.convert = np.vectorize(Fraction) if kind is Fraction else lambda x: np.asarray(x, kind)
        rows, weights = self.convert(table[order]), self.convert(weights[order])
        self.mass = np.add.reduceat(weights, starts) / weights.sum()
        self.rows = (
            np.add.reduceat(rows * weights[:, None], starts) / (self.mass * weights.sum())[:, None]
        )
        self.above = np.cumsum(self.mass) - self.mass
        self.noise = 0 if kind is Fraction else 1e-16 * np.abs(table).min(axis=0)
        self.mean = (self.mass @ self.rows).sum()

    def shares(self, p):
        tail = 1 - self.convert(p)[()]
        return np.clip(tail - self.above, 0, self.mass) @ self.rows / tail


def check(joint, exact, accuracy, count=60):
    rng = np.random.default_rng(0)
    steps = 1 - exact.above[1:].astype(float)
    near = np.r_[steps[:8], steps[-8:], rng.permutation(steps)[:count]]
    for p in np.r_[0, near, rng.random(count), 1 - 10 ** -rng.uniform(1, 8, count)].clip(
        0, 1 - 1e-15
    ):
        found, truth = joint.allocate(p), exact.shares(p)
        assert (np.abs(exact.convert(found.shares) - truth) <= found.errors + exact.noise).all(), p
        rounding = 1e-10 * np.abs(exact.rows).max()
        assert found.errors.max() <= accuracy * (truth.sum() - exact.mean) + rounding, p
        if found.groups:
            assert (
                abs(found.groups.shares[0] - truth[0] - truth[-1])
                <= found.groups.errors[0] + rounding / 1e5
            )


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(30, 300, 30))]
)
def test_proven_errors_hold(first):
    for seed in range(first, first + 30):
        (table, weights), accuracy = random_table(seed), (1e-3, 0.05)[seed % 2]
        joint = pwl.compress_joint(
            table, accuracy, weights=weights, groups={"g": [0, table.shape[1] - 1]}
        )
        check(
            joint,
            Exact(table, weights, Fraction if len(table) < 50 else np.longdouble),
            accuracy,
            15,
        )
        for dist, values in ((joint.total, sum(table.T)), (joint.lines[0], table[:, 0])):
            assert pwl.tvar_error(dist, values, weights=weights) <= accuracy


@pytest.mark.parametrize("seed", [1, 2, 4, 7, 10, 23])
def test_long_tables_in_memory_and_in_blocks(seed):
    table, weights = random_table(seed, 60_000)
    exact, lazy = Exact(table, weights), da.from_array(table, (17_000, 2))
    for source in (table, lazy):
        check(joint := pwl.compress_joint(source, 0.01, weights=weights), exact, 0.01, 20)
    again = pwl.compress_joint(joint.scenarios().rows, 1e-6, weights=joint.scenarios().weights)
    assert again.allocate(0.9).shares == approx(
        joint.allocate(0.9).shares, abs=1e-5 * joint.total.std()
    )


def test_totals_that_differ_only_in_their_last_bits():
    rng = np.random.default_rng(0)
    own = rng.integers(9, size=40_000)
    table = np.column_stack((own, 50 * rng.integers(2, size=40_000) - own, own * 2.0**-44))
    check(pwl.compress_joint(table), Exact(table, None), 1e-3, 20)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    columns = rng.lognormal(0, 1, 5000), rng.pareto(2, 5000).round(), rng.normal(size=5000)
    return pd.DataFrame(dict(zip(["fire", "<storm>", "market"], columns, strict=True)))


def test_every_kind_of_table(frame, tmp_path):
    joint = pwl.compress_joint(frame)
    shuffled = {
        name: frame[name].sample(frac=1, random_state=k) if k else frame[name]
        for k, name in enumerate(frame)
    }
    for table in (pa.table(frame), pl.from_pandas(frame), frame.to_dict("list"), shuffled):
        assert pwl.compress_joint(table) == joint
    weights = 1 + np.arange(5000) % 3
    lazy = dd.from_pandas(frame.assign(w=weights), 3)
    lazy.to_parquet(tmp_path, write_index=False)
    exact = Exact(frame.to_numpy(), weights)
    for table, mass in (
        (tmp_path, "w"),
        (lazy[list(frame)], lazy["w"]),
        (frame, pd.Series(weights)[::-1]),
    ):
        check(found := pwl.compress_joint(table, weights=mass), exact, 1e-3, 5)
        assert found.names == tuple(frame)
    assert "&lt;storm&gt;" in joint._repr_html_() and "5,000 rows" in repr(joint)


@pytest.mark.parametrize(
    "g", [distortions.ProportionalHazard(0.5), distortions.Wang(-0.4), distortions.DualPower(3)]
)
def test_prices_are_shared_with_proof(frame, g):
    exact, found = Exact(frame.to_numpy(), None), pwl.compress_joint(frame, 0.02).allocate(g)
    truth = np.diff(g(np.append(exact.above, 1).astype(float))) @ exact.rows
    assert (np.abs(found.shares - truth) <= found.errors).all()
    assert found.errors.max() <= 0.02 * abs(truth.sum() - exact.mean)


def test_storage(frame, tmp_path):
    joint, path = (
        pwl.compress_joint(frame, groups={"property": ["fire", "<storm>"]}),
        tmp_path / "a.json",
    )
    pwl.save(path, {"all": joint, "one": joint.total})
    for copy in (pwl.load(path)["all"], pickle.loads(pickle.dumps(joint))):
        assert copy == joint and np.array_equal(
            copy.allocate(0.9).errors, joint.allocate(0.9).errors
        )
    pwl.save(path, joint)
    text = path.read_text()
    assert json.loads(text)["version"] == 3
    for old, new in (
        ('"weights": [', '"weights": [1, '),
        ('["fire"', '["x"'),
        ('"rounding": ', '"rounding": -'),
        ('"lines"', '"l"'),
    ):
        path.write_text(text.replace(old, new))
        with pytest.raises(ValueError, match="joint table|members"):
            pwl.load(path)
    with pytest.raises(TypeError, match="json"):
        pwl.save(tmp_path / "a.csv", joint)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"a": [1, 2], "b": [1, None]}, {}, "column 'b' has NaN .* in row 1"),
        (np.array([[1, 2], [np.inf, 0.0]]), {}, "column 0 has an infinite value in row 1"),
        ({"a": [1, 2], "b": [1]}, {}, "column 'b' has 1 rows"),
        ({"a": [1, 2], "b": [1, "x"]}, {}, "column 'b' has text at position 1"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], [0, 5])}, {}, "column 'b' has no label"),
        ({"a": [1, 2]}, {"groups": {"g": ["a", "c"]}}, "member 'c'"),
        ({"a": [1, 2]}, {"groups": {"g": "a"}}, "list of columns"),
        ({"a": [1, 2]}, {"weights": [1, -1]}, "negative"),
        ({"a": [1, 2]}, {"weights": [0, 0]}, "all zero"),
        ({"a": [1, 2], "b": [2, 1]}, {}, "total is constant"),
        ({"a": []}, {}, "empty"),
        (np.ones((2, 1001)), {}, "1,000 columns"),
        (
            dd.from_pandas(pd.DataFrame({"a": [1, 2, 3, np.nan]}), 2),
            {},
            "block 1, column 'a' has NaN",
        ),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pwl.compress_joint(table, **options)


def test_constant_lines_are_exact():
    found = pwl.compress_joint({"a": [0.1] * 3, "b": [7] * 3}).allocate(0.5)
    assert found.shares.tolist() == [0.1, 7] and not found.errors.any()


def test_a_line_that_is_a_tiny_multiple_of_another():
    line = data.generated("heavy", 3000)
    shares = pwl.compress_joint({"a": line, "b": 1e-165 * line}).allocate(0.9).shares
    assert shares[1] / shares[0] / 1e-165 == pytest.approx(1)
