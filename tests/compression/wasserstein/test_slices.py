"""The slices that stand in for a large sample, against the sorted sample itself."""

import math

import numpy as np
import pytest
from scipy import stats

import pwl_numba as pwl
from pwl_numba import WassersteinCompressor, examples
from pwl_numba.compression.wasserstein import compressor
from pwl_numba.compression.wasserstein.slices import slice_sample
from pwl_numba.samples.sample import as_sample
from tests import data
from tests.compression.promises import check_range_and_atoms

SIZE = 150_000
SLICED = ["normal", "uniform", "counts", "atoms", "close atoms", "rare", "two tails", "offset"]
SLICED += ["tiny", "huge"]


def sliced(sample, relative=0.3):
    return slice_sample(as_sample(sample), lambda error: relative * error)


def check(sample, **options):
    dist = WassersteinCompressor(**options).compress(sample)
    proof = dist.certificate
    assert pwl.wasserstein_distance(dist, sample) <= proof.achieved <= proof.requested
    assert abs(dist.mean() - math.fsum(sample) / sample.size) <= 4e-15 * np.abs(sample).max()
    check_range_and_atoms(dist, sample)
    return dist


@pytest.mark.parametrize("shape", SLICED)
def test_bounds_hold_and_are_tight(shape):
    sample = data.generated(shape, SIZE)
    slices, error = sliced(sample), pwl.sampling_error(sample)
    assert error * (1 - 1e-3) <= slices.sampling_error <= error
    ordered = np.sort(sample)
    for points in (2, 30, 3000, SIZE):
        x, y = ordered[np.linspace(0, SIZE - 1, points).astype(int)], np.linspace(0, 1, points)
        exact = pwl.wasserstein_distance(pwl.PiecewiseLinear(x, y), sample)
        assert exact <= slices.area(x, y) + slices.slack <= exact + 0.6 * 0.3 * error


@pytest.mark.parametrize("place", [0, 1 / 256 - 1e-6, 0.5, 1 - 1e-6])
@pytest.mark.parametrize("side", [-1, 1])
def test_values_that_all_sit_at_one_end_of_their_ticks(place, side):
    """The line passes clear of every slice, so only the allowance for ticks covers the error."""
    lattice = np.random.default_rng(0).integers(-30_000, 30_000, SIZE) / 2**15
    sample = lattice + place / 2**15 / 2
    slices, x = sliced(sample, 2), np.full(2, 3.0 * side)
    exact = np.abs(sample - x[0]).mean()
    assert exact <= slices.area(x, np.array([0.0, 1.0])) + slices.slack <= exact + 1e-4


def test_values_at_both_ends_of_their_slices():
    """This is the sample that the bound inside a slice must allow for."""
    rng = np.random.default_rng(0)
    spread = rng.integers(-2000, 2000, SIZE) / 2**9
    sample = spread + rng.choice([1e-7, 2.0**-9 - 1e-7], SIZE) + rng.random(SIZE) * 1e-8
    curve = (slices := sliced(sample, 3)).curve
    x, y = np.repeat(curve.left, 2), np.repeat(curve.z, 2)[1:-1]
    exact = stats.wasserstein_distance(sample, curve.left, v_weights=np.diff(curve.z))
    assert 20 * slices.slack < exact <= slices.area(x, y) + slices.slack


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("gap", [0, 1e-15, 1e-9, 1e-5, 1e-4])
def test_neighbours_of_an_atom_do_not_join_it(gap, sign):
    rng = np.random.default_rng(0)
    sample = np.minimum(rng.random(SIZE), 0.9)
    sample[(sample > 0.89) & (sample < 0.9)] = 0.5
    sample[1:400:2] = 0.9 - gap * rng.random(200)
    check(sign * sample, relative=0.3)


def test_an_atom_that_the_pilot_misses_is_kept():
    sample = examples.lognormal(SIZE)
    sample[1::73] = 1.2345  # the pilot takes every 73rd value, from the first
    assert sliced(sample) is None
    check(sample, relative=0.3)


@pytest.mark.parametrize("order", ["rising", "falling", "misleading"])
def test_order_does_not_matter(order):
    sample = np.sort(examples.pareto(SIZE))
    if order == "misleading":
        sample[::73] *= 1000
    check(sample[::-1] if order == "falling" else sample)


@pytest.mark.parametrize("make", [examples.treaty, examples.lognormal, examples.pareto])
def test_few_more_points_than_after_a_sort(make, monkeypatch):
    sample = make(1_000_000)
    assert sliced(sample, 0.1) is not None
    dist = check(sample)
    monkeypatch.setattr(compressor, "slice_sample", lambda *_: None)
    exact = WassersteinCompressor().compress(sample)
    assert dist.x.size <= 1.08 * exact.x.size
    assert 1 - 1e-5 < dist.certificate.requested / exact.certificate.requested < 1


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e308])
def test_a_bad_value_is_still_named(bad):
    sample = examples.lognormal(SIZE)
    sample[77_777] = bad
    with pytest.raises(ValueError, match="77777"):
        WassersteinCompressor().compress(sample)


def test_absolute_bounds_of_any_size():
    sample = examples.lognormal(SIZE)
    for bound in (1e300, 10, 1e-2, 1e-3, 1e-4):
        assert check(sample, absolute=bound).certificate.requested == bound


def test_what_shares_a_slice_with_an_atom_is_allowed_for():
    rng = np.random.default_rng(0)
    sample = rng.integers(4, size=SIZE).astype(float)
    sample[1:4001:2] += rng.choice([1e-5, 2e-4], 2000)
    curve = (slices := sliced(sample, 3)).curve
    x, y = np.repeat(curve.left, 2), np.repeat(curve.z, 2)[1:-1]
    exact = stats.wasserstein_distance(sample, curve.left, v_weights=np.diff(curve.z))
    assert slices.area(x, y) < exact <= slices.area(x, y) + slices.slack


def test_sampling_error_stays_below_when_every_tick_rounds_outwards():
    rng = np.random.default_rng(0)
    steps = rng.integers(1, 500, SIZE) / 2**9 + 1e-10 * rng.random(SIZE)
    sample = steps * np.where(np.arange(SIZE) % 2, 1, -1)
    assert sliced(sample, 3).sampling_error <= pwl.sampling_error(sample)
