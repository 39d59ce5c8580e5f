"""The worked examples and tables of Arbenz and Guevara-Alarcón (2016)."""

import numpy as np
import pytest
from pytest import approx

import pwl_numba as pwl
from pwl_numba import examples
from pwl_numba.compat import PWLcompressor
from pwl_numba.compression.tvar import paper_kernels as kernels
from pwl_numba.compression.tvar.paper import PaperFit, repair, smoothen
from tests import data, naive
from tests.data import TEN


def two_segments(cut, accuracy):
    fit = PaperFit(TEN, accuracy)
    segments = [fit.segment(0, cut), fit.segment(cut, 10)]
    table = [(sum(fit.mean) + g.mu, g.least, g.regression, g.greatest) for g in segments]
    return fit, segments, np.array(table)


def test_examples_2_2_to_3_5():
    dist = pwl.PiecewiseLinear([1, 4, 4, 9], [0, 0.6, 0.8, 1])
    assert dist.cdf([0, 1, 2, 4 - 1e-12, 4, 6.5, 9]) == approx([0, 0, 0.2, 0.6, 0.8, 0.9, 1])
    assert dist.ppf([0.2, 0.7, 0.9]) == approx([2, 4, 6.5])
    assert (dist.mean(), dist.moment(2), dist.var()) == approx((3.6, 16.2667, 3.3067), abs=5e-5)
    assert dist.z.tolist() == [0, 0.6, 0.8, 1]
    assert dist.tvar([0.2, 0.8], "lower") == approx([1.5, 2.875])


def test_examples_3_7_3_9_5_2_and_5_4():
    exact = pwl.PiecewiseLinear.from_sample(TEN)
    dist = pwl.PiecewiseLinear([0.8, 7.4, 12.9, 17.7], [0, 0.6, 0.6, 1])
    for each in (exact, dist):
        assert (each.mean(), each.tvar(0.6, "lower")) == approx((8.58, 4.1))
    assert [*dist.z, *dist.mu, *dist.delta] == approx([0, 0.6, 1, 4.1, 15.3, 3.3, 2.4])
    assert pwl.PiecewiseLinear.from_segments([0, 0.6, 1], [4.1, 15.3], [3.3, 2.4]).x == approx(
        dist.x
    )


def test_examples_4_2_and_6_4():
    exact, levels = pwl.PiecewiseLinear.from_sample(TEN), np.arange(1, 10) / 10
    dist = pwl.compress(TEN, 0.1, method="paper", strict=False)
    deviation = 8.58 - exact.tvar(levels, "lower")
    assert np.all(
        np.abs(dist.tvar(levels, "lower") - exact.tvar(levels, "lower")) <= 0.1 * deviation
    )

    def spectrum(t):
        return 6 * (t <= 0.1) + ((t > 0.1) & (t <= 0.5))

    measure = exact.spectral(spectrum)
    assert measure == approx(exact.tvar([0.1, 0.5], "lower").mean())
    assert abs(dist.spectral(spectrum) - measure) <= 0.1 * (8.58 - measure)


def test_examples_5_6_5_8_and_5_16():
    assert two_segments(6, 0.1)[2][0, [1, 3]] == approx([3.108, 4.630], abs=5e-4)
    _, segments, table = two_segments(6, 0.25)
    assert table == approx(
        np.array([[4.1, 1.47, 3.667, 5.994], [15.3, 1.26, 3.75, 8.073]]), abs=6e-4
    )
    delta = list(table[:, 2])
    smoothen(segments, delta)
    assert delta == approx([4.830, 6.370], abs=5e-4)


def test_example_5_10():
    printed = [0.14, 0.14, 0.21, 0.11, 0.04, 0.29, 0.15, 0.17, 0.12]
    assert naive.bisection_errors(TEN, 0, 10) == approx(printed, abs=6e-3)
    fit = PaperFit(TEN, 0.1)
    assert fit.bisection_point(fit.segment(0, 10)) == 6


@pytest.mark.parametrize(
    ("accuracy", "ranges"), [(0.2, [4.224, 6.398, 11.01]), (0.25, [4.792, 5.803, 11.667])]
)
def test_example_5_12(accuracy, ranges):
    """The paper states accuracy 0.25 but prints the ranges for 0.2."""
    _, segments, table = two_segments(3, accuracy)
    expected = [[2.3, 0, 2.2, ranges[0]], [11.271, ranges[1], 8.437, ranges[2]]]
    assert table == approx(np.array(expected), abs=5e-3)
    delta = list(table[:, 2])
    assert repair(segments, delta, 0)
    assert delta == approx([1.367, 7.604], abs=5e-4)


def test_example_5_14():
    fit, segments, table = two_segments(3, 0.08)
    assert table[:, 1:] == approx(np.array([[1.253, 2.2, 2.86], [8.146, 8.437, 9.44]]), abs=6e-4)
    assert not repair(segments, list(table[:, 2]), 0)
    assert [g.stop for g in fit.run([0, 3, 10], False, False)[0]] == [3, 6, 10]


def test_example_7_3_errors_fall_geometrically():
    x = np.sort(examples.lognormal(20_000))
    fit, knots, errors = PaperFit(x, 1.0), [0, x.size], []
    for _ in range(7):
        pairs = [(a, b) for a, b in zip(knots, knots[1:], strict=False) if b - a > 1]  # noqa: RUF007
        errors.append(max(naive.bisection_errors(x, *pair).max() for pair in pairs))
        knots = sorted(knots + [fit.bisection_point(fit.segment(*pair)) for pair in pairs])
    assert np.all(np.diff(np.log(errors)) < np.log(0.75))


def test_listing_1():
    result = PWLcompressor(list(TEN), Accuracy=0.01).Result
    dist = pwl.PiecewiseLinear(result["PWLX"], result["PWLY"])
    assert dist == pwl.compress(TEN, 0.01, method="paper", strict=False)
    assert dist.mean() == approx(8.58)


@pytest.mark.parametrize("seed", range(6))
def test_kernels_and_knots_match_the_formulas(seed):
    x = np.sort(data.generated("negative", 150, seed))
    fit = PaperFit(x, 0.02)
    for start, stop in [(0, 5), (20, 60), (140, 150)]:
        segment = fit.segment(start, stop)
        assert (segment.least, segment.greatest) == approx(naive.delta_range(x, start, stop, 0.02))
        assert segment.regression == approx(naive.regression_slope(x, start, stop))
    settled = fit._settle([fit.segment(0, x.size)], set())
    expected = naive.admissible_basis(x, 0.02)
    # With three points, the two candidate cuts tie and rounding picks one.
    assert [g.stop for g in settled if g.stop > 12] == [k for k in expected if k > 12]


def test_blocked_kernels_match_the_formulas():
    x = np.sort(examples.lognormal(5000))
    fit = PaperFit(x, 0.5)
    segment = fit.segment(100, 4000)
    assert (segment.least, segment.greatest) == approx(naive.delta_range(x, 100, 4000, 0.5))
    assert fit.bisection_point(segment) == 101 + np.argmax(naive.bisection_errors(x, 100, 4000))


@pytest.mark.parametrize("shape", ["normal", "uniform", "ties", "gaps", "heavy", "rare"])
def test_skipping_blocks_keeps_the_best_cut(shape):
    x = np.sort(data.generated(shape, 3000))
    fit, errors = PaperFit(x, 0.5), naive.bisection_errors(x, 0, x.size)
    assert errors[fit.bisection_point(fit.segment(0, x.size)) - 1] == approx(errors.max(), 1e-10)


def test_strict_limit_is_where_the_bound_breaks():
    limit = kernels.strict_limit(PaperFit(TEN, 0.3).curve, 0.3)
    dist = pwl.PiecewiseLinear.from_segments([0, 1], [8.58], [limit])
    assert naive.tvar_error(dist, TEN) == approx(0.3)


def test_without_strictness_the_certificate_tells_the_truth():
    dist = pwl.compress(TEN, 0.01, method="paper", strict=False)
    assert 0.01 < naive.tvar_error(dist, TEN) <= dist.certificate.achieved


def test_required_quantiles_are_rounded_and_atoms_found():
    sample = examples.treaty(2000)
    dist = pwl.compress(sample, 0.5, method="paper", quantiles=[0.50013])
    assert 0.5 in dist.z
    assert set(dist.mu[dist.delta == 0]) >= {0, 10, 20}


@pytest.mark.parametrize(("accuracy", "points"), [(0.1, 11), (0.01, 17), (1e-3, 27), (1e-4, 48)])
def test_table_1(accuracy, points):
    compressor = pwl.TVaRCompressor(accuracy, method="paper", strict=False)
    sizes = [compressor.compress(examples.treaty(100_000, seed)).x.size for seed in range(20)]
    assert np.mean(sizes) == approx(points, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "printed", "missed"),
    [
        (10**4, (11, 19, 31, 62), [19]),
        (10**5, (11, 17, 27, 48), []),
        (10**6, (11, 17, 28, 45), [45]),
    ],
)
def test_table_1_at_every_size(size, printed, missed):
    """The printed counts are constants recorded from the paper: means over 100 samples.

    Two cells are more than 10% off, as the manual says; no other may be.
    """
    fits = [pwl.TVaRCompressor(0.1**k, method="paper", strict=False) for k in (1, 2, 3, 4)]
    samples = (examples.treaty(size, seed) for seed in range(100))
    sizes = [[each.compress(sample).x.size for each in fits] for sample in samples]
    gaps = np.abs(np.mean(sizes, axis=0) / printed - 1)
    assert np.compress(gaps > 0.1, printed).tolist() == missed and gaps.max() < 0.16
