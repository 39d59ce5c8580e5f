"""By default VaR is the sample's own at the levels that users report, and `bounds` proves it."""

import dataclasses
import json
import pickle

import dask.array as da
import numpy as np
import pytest
from hypothesis import given

import pwl_numba as pwl
from pwl_numba import compat, examples
from pwl_numba.samples import binning
from pwl_numba.samples.sample import as_sample
from tests import data

USUAL = (0.95, 0.99, 0.995, 0.996, 0.998, 0.999)


def sample_var(sample, weights=None, levels=USUAL):
    """The first value whose cumulative weight reaches the level, from a plain sort."""
    order = np.argsort(sample)
    reached = np.cumsum((np.ones(len(sample)) if weights is None else weights)[order], 0, "g")
    return sample[order][reached.searchsorted(np.array(levels) * (1 - 1e-13) * reached[-1])]


def check(dist, sample, weights=None):
    truth = sample_var(sample, weights)
    assert np.array_equal(dist.value_at_risk(USUAL), truth)
    assert np.array_equal(dist.bounds.value_at_risk(USUAL), [truth, truth])
    assert dist.certificate.exact_levels == USUAL == pwl.USUAL_LEVELS
    assert pwl.tvar_error(dist, sample, weights=weights) <= dist.certificate.achieved <= 1e-3


def test_the_samples_that_were_off():
    for sample in (data.net_catastrophe()[0], *data.seven()):
        check(pwl.compress(sample), sample)


@pytest.mark.parametrize("size", [1, 7, 200, 5000, 30_000])
@pytest.mark.parametrize("shape", data.SHAPES)
def test_generated_samples(shape, size):
    sample = data.generated(shape, size)
    for weights in (None, np.full(size, 0.1), np.random.default_rng(0).lognormal(0, 2, size)):
        check(pwl.compress(sample, weights=weights), sample, weights)


@given(data.weighted_samples)
def test_any_weights(pair):
    check(pwl.compress(pair[0], weights=pair[1], method="minimal"), *pair)


def test_a_step_that_a_million_weights_miss_by_rounding():
    sample, weights = data.generated("gaps", 10**6), np.full(10**6, 0.1)
    check(pwl.compress(sample, weights=weights), sample)


def misleading(kind, size=800_000):
    """A sample whose evenly spaced pilot values say little about its upper tail."""
    sample, pilot = examples.lognormal(size).copy(), slice(None, None, size // 2048 | 1)
    if kind == "sorted":
        return np.sort(sample)
    sample[pilot] += {"high pilot": 50, "low pilot": -50}[kind]
    return sample


@pytest.mark.parametrize("kind", ["sorted", "high pilot", "low pilot"])
def test_the_sample_is_read_again_if_its_tail_was_not_set_aside(kind):
    check(pwl.compress(sample := misleading(kind)), sample)


@pytest.mark.parametrize("size", [20_001, 800_003])
def test_the_tail_that_is_set_aside_holds_just_the_values_above_its_start(size):
    sample = as_sample(examples.pareto(size), 1 + np.arange(size) % 5)
    grid = binning.plan_grid(sample.values, 9, level=0.95)
    tails = binning.combined(binning.tallies(grid, binning.parts(sample))).tails
    held, above = [tail.holding(np.inf) for tail in tails], sample.values > grid.tail_start
    assert 0.05 < above.mean() < 0.1 and tails[0].holding(grid.tail_start) is None
    assert np.array_equal(np.concatenate([h.values for h in held]), sample.values[above])
    assert np.array_equal(np.concatenate([h.weights for h in held]), sample.weights[above])


@pytest.mark.parametrize("shape", [(300, 45), (3000, 45), (50_000, 3)])
def test_columns(shape):
    table = np.column_stack([data.generated(s, shape[0], k) for k in range(3) for s in data.SHAPES])
    table = np.ascontiguousarray(table[:, : shape[1]])
    for k, dist in pwl.TVaRCompressor().compress_columns(table).items():
        check(dist, table[:, k])
        assert dist == pwl.compress(table[:, k])


def test_the_levels_can_be_turned_off_and_the_published_knots_stay():
    sample = examples.pareto(5000)
    assert pwl.compress(sample, quantiles=()).certificate.exact_levels == ()
    assert pwl.compress(sample, quantiles=[0.9]).certificate.exact_levels == (0.9,)
    published = pwl.compress(sample, method="paper", strict=False, quantiles=())
    assert published == compat.PWLcompressor(sample).distribution
    assert published == dataclasses.replace(
        pwl.TVaRCompressor(), method="paper", strict=False
    ).compress(sample)


def test_exact_levels_bound_their_neighbours():
    dist = pwl.compress(sample := examples.pareto(20_000), 0.1)
    levels = np.linspace(0.94, 0.9995, 300)
    low, high = dist.bounds.value_at_risk(levels)
    assert np.all(
        (low <= sample_var(sample, levels=levels)) & (sample_var(sample, levels=levels) <= high)
    )
    assert dist.bounds.value_at_risk(0.9955) == tuple(dist.ppf([0.995, 0.996]))


@pytest.mark.parametrize("shape", ["heavy", "normal", "atoms", "gaps", "negative", "ties"])
def test_a_sample_that_is_seen_once(shape, tmp_path):
    sample, summary = data.generated(shape, 400_000), pwl.Summary()
    for part in np.array_split(sample, 7):
        summary.update(part)
    truth, compressor = sample_var(sample), pickle.loads(pickle.dumps(pwl.TVaRCompressor()))
    for source in (summary, da.from_array(sample, chunks=60_000)):
        pwl.save(tmp_path / "a.json", dist := compressor.compress(source))
        assert pwl.load(tmp_path / "a.json").certificate == dist.certificate
        for shift, factor in ((0, 1), (7, 0.3)):
            low, high = (shift + factor * dist).bounds.value_at_risk(USUAL)
            assert np.all((low <= shift + factor * truth) & (shift + factor * truth <= high))
            assert np.all(high - low <= 0.01 * factor * np.abs(truth - sample.mean()))
        assert np.all(np.abs(dist.ppf(USUAL) - truth) <= 0.004 * np.abs(truth - sample.mean()))
    assert not (-dist).certificate.quantile_ranges


@pytest.mark.parametrize("rows", [[[0.9, 2, 1]], [[2, 1, 1]], [[0.9, 1]], [[0.9, "1", 2]], 5])
def test_damaged_ranges_are_refused(rows, tmp_path):
    pwl.save(path := tmp_path / "a.json", pwl.compress([1, 2]))
    document = json.loads(path.read_text())
    document["distribution"]["certificate"]["quantile_ranges"] = rows
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="quantile_ranges"):
        pwl.load(path)
