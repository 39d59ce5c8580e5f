import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pwl_numba as pwl
from pwl_numba import examples
from pwl_numba.compression.base import METHODS
from pwl_numba.compression.bins import is_small
from pwl_numba.samples.sample import as_sample
from tests import data, naive
from tests.compression.promises import check_range_and_atoms, check_tvar

every_method = pytest.mark.parametrize("method", METHODS)
own_methods = pytest.mark.parametrize("method", [m for m in METHODS if m != "paper"])
accuracies = st.sampled_from([0.5, 0.1, 1e-2, 1e-3, 1e-6])


def check(sample, accuracy, method):
    dist = pwl.compress(sample, accuracy, method=method)
    check_tvar(dist, sample, accuracy)
    if method != "paper":
        check_range_and_atoms(dist, sample)
    return dist


@every_method
@pytest.mark.parametrize("name", data.CLAIMS)
def test_real_claims(name, method):
    check(data.shared(name), 1e-3, method)


@every_method
@pytest.mark.parametrize("shape", data.SHAPES)
def test_generated_samples(shape, method):
    for size, accuracy in [(1, 0.1), (2, 0.5), (3, 1e-6), (20, 0.01), (300, 1e-6), (1000, 0.5)]:
        check(data.generated(shape, size), accuracy, method)


@pytest.mark.parametrize("shape", data.SHAPES)
@pytest.mark.parametrize("accuracy", [1e-3, 1e-5])
def test_binned_samples(shape, accuracy):
    sample = data.generated(shape, 21_000)
    assert not is_small(as_sample(sample))
    check(sample, accuracy, "fast")


@every_method
@pytest.mark.parametrize("shape", data.SHAPES)
def test_large_samples_against_the_measured_error(shape, method):
    sample = data.generated(shape, 200_000)
    for accuracy in (0.1, 1e-3, 1e-6):
        dist = pwl.compress(sample, accuracy, method=method)
        assert pwl.tvar_error(dist, sample) <= dist.certificate.achieved <= accuracy
        if method != "paper":
            check_range_and_atoms(dist, sample)


@every_method
@given(data.small_samples, accuracies)
def test_any_small_sample(method, sample, accuracy):
    dist = check(sample, accuracy, method)
    assert naive.tvar_error(dist, sample, centred=True) <= dist.certificate.achieved


@own_methods
@given(data.weighted_samples, accuracies)
def test_any_weights(method, pair, accuracy):
    sample, weights = pair
    dist = pwl.compress(sample, accuracy, weights=weights, method=method)
    check_tvar(dist, sample, accuracy, weights)


@own_methods
def test_weights_on_a_binned_sample(method):
    sample = examples.treaty(25_000)
    weights = np.random.default_rng(1).lognormal(0, 2, sample.size) * (sample != 20)
    dist = pwl.compress(sample, weights=weights, method=method)
    check_tvar(dist, sample, 1e-3, weights)
    share = weights[sample == 10].sum() / weights.sum()
    assert np.ptp(dist.y[dist.x == 10]) == pytest.approx(share, rel=1e-10)


def test_whole_weights_mean_repetition():
    values, counts = np.unique(data.generated("ties", 5000), return_counts=True)
    assert pwl.compress(values, weights=counts) == pwl.compress(np.repeat(values, counts))
    assert pwl.compress([1, 2], weights=np.full(2, 2 * 10**9, np.int32)).mean() == 1.5


@own_methods
@pytest.mark.parametrize("size", [37, 5000, 50_001])
@pytest.mark.parametrize("shape", ["atoms", "heavy", "normal", "ties"])
def test_exact_at_required_quantiles(shape, size, method):
    sample, levels = data.generated(shape, size), [0.1, 1 / 3, 0.99, 0.9951]
    dist = pwl.compress(sample, 0.05, quantiles=[0, 1, *levels], method=method)
    exact = pwl.PiecewiseLinear.from_sample(sample)
    for tail in ("upper", "lower"):
        expected = pytest.approx(
            exact.tvar(levels, tail), rel=1e-10, abs=1e-12 * np.abs(sample).mean()
        )
        assert dist.tvar(levels, tail) == expected


def test_atom_that_the_pilot_cannot_see():
    sample = np.random.default_rng(0).random(204_800)
    sample[50::101] = 0.7  # the pilot reads every 101st value, from the first
    check_range_and_atoms(pwl.compress(sample), sample)


def test_mean_survives_an_outlier_at_a_rounded_level():
    sample = data.generated("outlier", 999_983)
    assert pwl.compress(sample).mean() == pytest.approx(sample.mean(), rel=1e-14)


@every_method
def test_shift_scale_sign_and_order_hardly_matter(method):
    sample = examples.lognormal(100_000)
    size = pwl.compress(sample, method=method).x.size
    for other in (sample + 1e9, sample * 1e-9, -sample, np.sort(sample), np.sort(sample)[::-1]):
        dist = pwl.compress(other, method=method)
        assert pwl.tvar_error(dist, other) <= dist.certificate.achieved <= 1e-3
        assert abs(dist.x.size - size) <= 0.15 * size


def test_same_bits_on_any_number_of_threads(monkeypatch):
    sample = examples.pareto(2_000_000)
    threaded = pwl.compress(sample)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    alone = pwl.compress(sample)
    assert alone == threaded and alone.certificate == threaded.certificate


@pytest.mark.parametrize("accuracy", [0.1, 1e-3, 1e-6])
def test_many_columns_give_the_bits_of_single_calls(accuracy):
    sizes = (1, 2, 50, 3000, 25_000)
    table = {(shape, n): data.generated(shape, n) for shape in data.SHAPES for n in sizes}
    weighted = {key: np.resize(column, 3000) for key, column in table.items()}
    compressor = pwl.TVaRCompressor(accuracy)
    for columns, weights in [(table, None), (weighted, 1 + np.arange(3000) % 7 / 3)]:
        for name, dist in compressor.compress_columns(columns, weights=weights).items():
            alone = compressor.compress(columns[name], weights=weights)
            assert (dist, dist.certificate) == (alone, alone.certificate)
    with pytest.raises(ValueError, match="column 'bad': .*NaN.* position 1"):
        compressor.compress_columns(table | {"bad": [1, np.nan, 2]})


@pytest.mark.parametrize("order, dtype", [("C", float), ("F", float), ("C", np.float32)])
def test_the_columns_of_a_matrix_give_the_bits_of_single_calls(order, dtype):
    rng = np.random.default_rng(0)
    table = np.array(rng.pareto(np.linspace(0.4, 3, 101), (2000, 101)), dtype, order=order)
    table[:, 5], table[:900, 6], table[:, 7] = 3, -0.0, table[:, 7].round(1)
    table[::3, 50] = np.nan
    compressor = pwl.TVaRCompressor()
    results = compressor.compress_columns(table, nan_policy="omit")
    assert list(results) == list(range(101))
    for k, dist in results.items():
        alone = compressor.compress(table[:, k], nan_policy="omit")
        assert (dist, dist.certificate) == (alone, alone.certificate)
    with pytest.raises(ValueError, match="column 50: .*NaN.* position 0"):
        compressor.compress_columns(table)


def test_fewer_points_than_the_published_code():
    assert sum(pwl.compress(sample).x.size for sample in data.seven()) <= 360
    assert sum(pwl.compress(sample, quantiles=()).x.size for sample in data.seven()) <= 280


def test_smoothing_saves_points():
    sample = examples.lognormal(20_000)
    rough = pwl.compress(sample, smooth=False, quantiles=())
    assert pwl.tvar_error(rough, sample) <= 1e-3
    assert pwl.compress(sample, quantiles=()).x.size < 0.8 * rough.x.size


@every_method
def test_small_hard_cases(method):
    for sample in (7, [7], [7, 7, 7], np.full(20_000, 7)):
        dist = pwl.compress(sample, method=method)
        assert (dist.value_at_risk(0.9), dist.tvar(0.9), dist.var()) == (7, 7, 0)
    dist = check(np.append(np.arange(1.0, 20), 1e6), 1e-3, method)
    assert np.all(np.diff(dist.ppf(np.linspace(0, 1, 999))) >= 0)


def test_certificate_travels_with_the_result():
    dist = pickle.loads(pickle.dumps(pwl.compress([1, np.nan, 2, 5], 0.01, nan_policy="omit")))
    proof = dist.certificate
    assert (proof.metric, proof.requested, proof.sample_size, proof.method) == (
        "tvar",
        0.01,
        3,
        "fast",
    )
    assert (2 * dist).certificate.achieved >= proof.achieved and dist.layer(1).certificate is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accuracy": 0}, "accuracy must be positive"),
        ({"accuracy": 5}, "below 1"),
        ({"accuracy": 1e-15}, "finer than floats"),
        ({"accuracy": "0.1"}, "real number"),
        ({"method": "best"}, "'fast', 'paper'"),
        ({"quantiles": [99.5]}, "0.995"),
        ({"quantiles": [np.nan]}, "NaN"),
        ({"strict": "no"}, "True or False"),
        ({"method": "paper", "weights": [1, 2]}, "does not take weights"),
        ({"weights": [1, 1e-30]}, "too rare"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pwl.compress([1, 2], **options)


def test_minimal_is_smaller_still():
    sizes = np.array([pwl.compress(s, method="minimal", quantiles=()).x.size for s in data.seven()])
    assert sizes.sum() <= 240 and np.all(sizes <= [32, 68, 68, 40, 71, 52, 66])
