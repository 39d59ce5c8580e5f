from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pwl_numba as pwl
from pwl_numba.samples import bin_table, grid

READERS = [pwl.compress, pwl.PiecewiseLinear.from_sample]


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(
    ("sample", "weights", "message"),
    [
        ([], None, "empty"),
        ([1, np.nan], None, "NaN.*position 1.*omit"),
        ([1, 2, -np.inf], None, "infinite.*position 2"),
        ([-1e308, 1e308], None, "too large"),
        ([1, 10**400], None, "position 1"),
        ([1, 2j], None, "complex.*position 1"),
        ([1, "2"], None, "text at position 1"),
        (pd.Series(["1", "2"]), None, "text at position 0"),
        (np.array(["2020-01-01"], "datetime64[D]"), None, "datetime"),
        ({1, 2}, None, "set"),
        ([[1, 2], [3, 4]], None, "one-dimensional"),
        ([[1, 2], [3]], None, "ragged"),
        (np.ma.array([1, 2, 3], mask=[0, 0, 1]), None, "NaN.*position 2"),
        (pd.Series([1, pd.NA], dtype="Int64"), None, "NaN.*position 1"),
        (pd.Series([1, pd.NA], dtype=object), None, "NaN.*position 1"),
        (pl.Series([1, None]), None, "NaN.*position 1"),
        ([1, 2], [1, -1], "negative.*position 1"),
        ([1, 2], [0, 0], "all zero"),
        ([1, 2], [1, np.nan], "weights has NaN"),
        ([1, 2], [1], "one for each"),
        ([1, 2], [], "one for each"),
    ],
)
def test_bad_samples(read, sample, weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(sample, weights=weights)


@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf, -np.inf, 1e300])
@pytest.mark.parametrize("position", [0, 12_345])
def test_bad_value_in_a_large_sample(bad, position):
    sample = np.round(np.random.default_rng(0).normal(size=50_000), 1)
    sample[position] = bad
    with pytest.raises(ValueError, match=f"position {position}[,;]"):
        pwl.compress(sample)


@pytest.mark.parametrize("read", READERS)
def test_omitting_gaps(read):
    masked = np.ma.array([1, 99, 3, 4], mask=[0, 1, 0, 0])
    assert read(masked, weights=[1, 1, 3, np.nan], nan_policy="omit").mean() == 2.5
    with pytest.raises(ValueError, match="position 2"):
        read([np.nan, 1, np.inf], nan_policy="omit")
    with pytest.raises(ValueError, match="empty"):
        read([np.nan], nan_policy="omit")
    with pytest.raises(ValueError, match="nan_policy"):
        read([1], nan_policy="propagate")


@pytest.mark.parametrize("size", [50, 20_000])
def test_every_kind_of_container(size):
    plain = np.random.default_rng(0).integers(1000, size=size).astype(float)
    locked, expected = plain.copy(), pwl.compress(plain)
    locked.flags.writeable = False
    unaligned = np.frombuffer(b"x" + plain.tobytes(), offset=1)
    forms = [
        locked,
        unaligned,
        np.repeat(plain, 2)[::2],
        plain.tolist(),
        pd.Series(plain),
        pl.Series(plain),
    ]
    forms += [plain.astype(kind) for kind in (">f8", "f4", "i2", "u8")]
    forms.append([Decimal(v) for v in plain])
    for form in forms:
        assert pwl.compress(form) == expected
        assert np.array_equal(np.asarray(form, float), locked)
    assert plain.flags.writeable
    for function in (grid.add_to_tally, bin_table.distinct, bin_table.centre):
        assert len(getattr(function, "signatures", [])) <= 1


def test_an_object_that_is_not_a_sample_is_named():
    with pytest.raises(TypeError, match="not a generator; make it a list"):
        pwl.compress(value for value in range(5))
    with pytest.raises(TypeError, match="not a PiecewiseLinear.*rvs"):
        pwl.compress(pwl.compress([1, 2]))
    with pytest.raises(TypeError, match="to_pwl"):
        pwl.wasserstein_distance(pwl.HermiteDensity([1, 0]), [1, 2])
