"""The worked examples of Arbenz and Guevara-Alarcón (2018)."""

import numpy as np
import pytest
from hypothesis import example, given
from pytest import approx

import pwl_numba as pwl
from pwl_numba import examples
from pwl_numba.compat import WassersteinPWLcompressor
from pwl_numba.compression.wasserstein import paper_kernels as kernels
from pwl_numba.compression.wasserstein.paper import PaperSplitting
from pwl_numba.core.jit import frozen
from tests import data, naive

SAMPLE = frozen(np.array([1, 1.6, 4.3, 4.6, 6, 7.1, 13, 15.6, 16, 18.8]))


def test_examples_2_1_to_2_5():
    dist = pwl.PiecewiseLinear.from_segments([0, 0.6, 0.8, 1], [2.5, 4, 7.5], [1.5, 0, 1.5])
    assert dist.cdf([2, 4, 5, 7.5]) == approx([0.2, 0.8, 0.8, 0.9])
    assert dist.mean() == approx(3.8)


@pytest.mark.parametrize(
    ("delta", "exact", "discretized"), [([3.3, 1.9], 0.6517, 0.6), ([3.72, 3.8], 0.5221, 0.332)]
)
def test_example_3_5_and_figure_6(delta, exact, discretized):
    dist = pwl.PiecewiseLinear.from_segments([0, 0.6, 1], [4.1, 15.85], delta)
    assert pwl.wasserstein_distance(dist, SAMPLE) == approx(exact, abs=5e-5)
    assert pwl.discretized_wasserstein_distance(dist, SAMPLE) == approx(discretized)
    parts = (
        kernels.distances(SAMPLE[:6], 3.1, delta[0]),
        kernels.distances(SAMPLE[6:], 2.85, delta[1]),
    )
    assert np.sum(parts, axis=0) / 10 == approx([discretized, exact], abs=5e-5)


def test_example_4_6_and_figure_7():
    segments = PaperSplitting(SAMPLE, knots=[0, 6, 10]).segments.values()
    assert [v for g in segments for v in (g.delta, g.discretised)] == approx([3.72, 1.72, 3.8, 1.6])


def test_example_4_8():
    printed = [1.868, 1.755, 1.425, 1.354, 1.299, 0.392, 1.521, 2.183, 2.131]
    assert naive.l2_errors(SAMPLE) == approx(printed, abs=1e-3)
    assert kernels.bisection_point(SAMPLE, *kernels.regression(SAMPLE), True) == 6


def test_example_4_10():
    fit = PaperSplitting(SAMPLE, knots=[0, 3, 10])
    segments, delta = fit.repaired()
    assert [g.delta for g in segments] == approx([2.475, 8.417], abs=5e-4)
    assert delta == approx([1.672, 7.614], abs=5e-4)
    assert fit.points()[0][1] == approx(3.972, abs=5e-4)


def test_listing_1():
    result = WassersteinPWLcompressor(
        data.TEN, AccuracyMode="Relative", AccuracyParameter=0.1
    ).Result
    dist = pwl.PiecewiseLinear(result["PWLX"], result["PWLY"])
    assert pwl.wasserstein_distance(dist, data.TEN) <= 0.1 * pwl.sampling_error(data.TEN)
    with pytest.raises(ValueError, match="AccuracyMode"):
        WassersteinPWLcompressor(data.TEN, "relative")


@given(data.small_samples.filter(np.ptp))
@example(np.array([0, 0, 0, 111301.0, 46127.0]))
def test_kernels_match_brute_force(sample):
    part = frozen(np.sort(sample))
    mu, guess = kernels.regression(part)
    assert kernels.median_slope(
        part, mu, guess, np.empty(part.size), np.empty(part.size, np.int32)
    ) == approx(naive.median_slope(part), 1e-9, 1e-9)
    errors = naive.l2_errors(part - part.mean())
    assert (
        errors[kernels.bisection_point(part, mu, guess, True) - 1]
        <= errors.min() + 1e-10 * part.var()
    )


@pytest.mark.parametrize("shape", ["normal", "uniform", "ties", "gaps", "heavy", "rare"])
def test_skipping_blocks_keeps_the_best_cut(shape):
    part = frozen(np.sort(data.generated(shape, 1500)))
    errors = naive.l2_errors(part - part.mean())
    cut = kernels.bisection_point(part, *kernels.regression(part), True)
    assert errors[cut - 1] <= errors.min() + 1e-10 * part.var()
    level = [k * part[:k].var() + (part.size - k) * part[k:].var() for k in range(1, part.size)]
    assert kernels.bisection_point(part, *kernels.regression(part), False) == 1 + np.argmin(level)


@pytest.mark.parametrize("shape", [*data.SHAPES, "misleading"])
def test_probing_keeps_the_best_slope(shape):
    size = 10 * 256
    if shape == "misleading":  # every probe falls just before a step
        part = np.arange(size) + 40.0 * ((np.arange(size) + 4) // 10)
    else:
        part = np.sort(data.generated(shape, size))
    part, levers = frozen(part), (2 * np.arange(size) + 1) / size - 1
    mu, guess = kernels.regression(part)
    slope = kernels.median_slope(part, mu, guess, np.empty(size), np.empty(size, np.int32))
    gaps = part - part[0] - mu
    best = min(np.abs(gaps - delta * levers).sum() for delta in gaps / levers)
    assert np.abs(gaps - slope * levers).sum() <= best * (1 + 1e-12)


def test_sampling_error_estimates_the_true_distance():
    uniform = pwl.PiecewiseLinear([0, 1], [0, 1])
    draws = uniform.rvs((300, 2000), 0)
    true = np.mean([pwl.wasserstein_distance(uniform, row) for row in draws])
    assert pwl.sampling_error(draws[0]) == approx(true, rel=0.08)
    assert pwl.sampling_error([1, 2], weights=[3, 1]) == approx(pwl.sampling_error([1, 1, 1, 2]))


def test_steps_need_about_as_many_atoms_as_the_best_quantiser():
    """Figure 9: the best S atoms are 1/(4S) from U(0, 1)."""
    sample = np.random.default_rng(0).random(100_000)
    steps = pwl.WassersteinCompressor(absolute=1 / 400, method="paper", steps=True).compress(sample)
    assert not steps.delta.any() and 95 <= steps.mu.size <= 130


def test_trace_ends_at_the_result():
    sample, compressor = examples.lognormal(3000), pwl.WassersteinCompressor(method="paper")
    trace, dist = compressor.trace(sample), compressor.compress(sample)
    assert [step.z.size for step in trace] == list(range(2, dist.z.size + 1))
    assert trace[-1].z.tolist() == dist.z.tolist()
    assert trace[-1].distance == approx(dist.certificate.achieved)
    assert len(compressor.trace(sample, 5)) == 5


def test_segments_as_in_the_published_code():
    sizes = [pwl.WassersteinCompressor(method="paper").compress(s).mu.size for s in data.seven()]
    assert sizes == approx([68, 127, 103, 30, 37, 54, 48], rel=0.1)
