"""Cases small enough to run with NUMBA_DISABLE_JIT=1, which together reach every kernel."""

import io

import dask.array as da
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from pwl_numba import copulas
from pwl_numba.aggregation.methods.aep.interpolation import interpolated
from pwl_numba.samples import sorting
from pwl_numba.samples.sample import as_sample
from pwl_numba.simulation import ranks
from pwl_numba.tables import delimited, keyed
from pwl_numba.tables.options import ReadOptions
from pwl_numba.tables.parsing import SPAN
from pwl_numba.tables.text import count_lines
from tests import data, naive
from tests.aggregation import known
from tests.compression import promises

# Compiled arithmetic overflows and divides by zero in silence, where NumPy's scalars warn.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
methods = pytest.mark.parametrize("method", ["fast", "minimal", "paper"])
shapes = pytest.mark.parametrize("shape", ["normal", "ties", "gaps", "heavy"])


@methods
@shapes
def test_tvar(shape, method):
    sample = data.generated(shape, 150 if method == "minimal" else 1000)
    promises.check_tvar(pwl.compress(sample, 0.01, method=method, quantiles=[0.9]), sample, 0.01)


@methods
@shapes
def test_wasserstein(shape, method):
    sample = data.generated(shape, 150 if method == "minimal" else 1000)
    dist = pwl.WassersteinCompressor(relative=0.3, method=method).compress(sample)
    promises.check_wasserstein(dist, sample)


@pytest.mark.parametrize("weighted", [False, True])
def test_binned_samples(weighted):
    sample = pwl.examples.treaty(21_000)
    weights = np.random.default_rng(0).random(sample.size) if weighted else None
    assert pwl.compress(-sample, 0.1).cdf(-30) == approx(np.mean(sample == 30))
    dist = pwl.compress(sample, quantiles=[0.6], weights=weights)
    assert pwl.tvar_error(dist, sample, weights=weights) <= dist.certificate.achieved


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_wasserstein_on_long_segments(method):
    sample = pwl.examples.pareto(6000)
    dist = pwl.WassersteinCompressor(relative=2, method=method).compress(sample)
    promises.check_wasserstein(dist, sample)


def test_wasserstein_from_slices():
    sample = pwl.examples.treaty(100_000) - 1
    dist = pwl.WassersteinCompressor(relative=2).compress(sample)
    assert dist.certificate.achieved > pwl.wasserstein_distance(dist, sample) * (1 + 1e-6)


def test_bucket_sort():
    rng = np.random.default_rng(0)
    clusters = 1 + 1e-6 * rng.integers(3, size=3000) + 1e-12 * rng.lognormal(0, 3, 3000)
    values = rng.permutation(np.concatenate((np.zeros(9000), clusters, rng.normal(size=22_000))))
    sample = as_sample(values, np.arange(1, values.size + 1))
    result, order = sorting.sort(sample), np.argsort(values, kind="stable")
    assert np.array_equal(result[:2], (values[order], sample.weights[order]))


def test_published_variants():
    sample = pwl.examples.lognormal(66_000)
    dist = pwl.compress(sample, 0.1, method="paper")
    assert pwl.tvar_error(dist, sample) <= dist.certificate.achieved
    loose = pwl.compress(data.TEN, 0.01, method="paper", strict=False)
    assert naive.tvar_error(loose, data.TEN) <= loose.certificate.achieved


def test_many_columns():
    table = np.random.default_rng(0).lognormal(size=(400, 32))
    for k, dist in pwl.TVaRCompressor(0.1).compress_columns(table).items():
        assert pwl.tvar_error(dist, table[:, k]) <= 0.1


def test_evaluation():
    dist = pwl.PiecewiseLinear([0, 1, 1, 3, 4], [0, 0.5, 0.75, 0.75, 1])
    x = [-1, 0.5, 1, 2, 5, np.nan]
    assert dist.cdf(x) == approx([0, 0.25, 0.75, 0.75, 1, np.nan], nan_ok=True)
    assert dist.sf(x) == approx(1 - dist.cdf(x), nan_ok=True)
    assert dist.pdf([-1, 0.5, 2, 3.5]) == approx([0, 0.5, 0, 0.25])
    assert dist.ppf([0, 0.25, 0.6, 1, 2]) == approx([0, 0.5, 1, 4, np.nan], nan_ok=True)
    assert dist.isf([0.125, 0.75]) == approx([3.5, 0.5])


@pytest.mark.parametrize("weights", [None, 1 + np.arange(300) % 2])
def test_hermite(weights):
    sample = np.random.default_rng(0).normal(size=300)
    wanted = [pwl.constraints.Quantile(0.9, 1.3)]
    density = pwl.HermiteDensity.fit(
        sample, degree=7, smoothing=0.1, constraints=wanted, nonnegative=False, weights=weights
    )
    assert density.cdf([1.3, np.inf]) == approx([0.9, 1])


@pytest.mark.parametrize(
    "copula", [copulas.Independence(), copulas.Clayton(2), copulas.Gumbel(2), copulas.Frank(2)]
)
def test_aep(copula):
    marginal = stats.lomax(2)
    expected = naive.aep(lambda x: copula.cdf(marginal.cdf(x)), [0, 0, 0], 5, 2, 0.5)
    assert pwl.RiskSum([marginal] * 3, copula).aep(5, 2, extrapolate=False) == approx(expected)


@pytest.mark.parametrize(
    ("method", "corr"), [("convolution", 0), ("convolution", 0.3), ("lines", 0.3)]
)
def test_sums(method, corr):
    marginals, copula, truth = known.elliptical([1, 2], corr)
    total = pwl.RiskSum(marginals, copula, method=method, rtol=1e-2)
    risk = total.risk(0.9)
    assert risk.value_at_risk == approx(truth.ppf(0.9), rel=1e-2)
    assert risk.tvar == approx(truth.expect(lb=truth.ppf(0.9), conditional=True), rel=1e-2)


def test_compound():
    count, claim = stats.randint(0, 3), pwl.PiecewiseLinear.from_sample([np.e, np.pi])
    assert pwl.Compound(count, claim).cdf([0, 3, 4, 6]) == approx([1 / 3, 1 / 2, 2 / 3, 11 / 12])
    assert pwl.Compound(count, stats.expon()).sf(2) == approx(4 / 3 * np.exp(-2), rel=1e-4)


@pytest.mark.parametrize("corr", [0.4, -0.9])
def test_lumpy_lines(corr):
    risks = [
        pwl.mixture([0, stats.expon()], [0.5, 0.5]),
        pwl.PiecewiseLinear([0, 0, 1], [0, 0.5, 1]),
    ]
    expected = pwl.RiskSum(risks, copulas.Gaussian(corr), rtol=0.01).stop_loss(1)
    found = pwl.RiskSum(risks, copulas.StudentT(corr, 1000), rtol=0.05).stop_loss(1)
    assert found == approx(expected, rel=0.05)


def test_weighted_slices_and_tables_by_rows():
    sample = pwl.examples.treaty(100_000)
    weights = 1.5 + np.arange(sample.size) % 2
    dist = pwl.WassersteinCompressor(relative=2).compress(sample, weights=weights)
    assert pwl.wasserstein_distance(dist, sample, b_weights=weights) <= dist.certificate.achieved
    table = sample[:40_002].reshape(-1, 2)
    assert pwl.TVaRCompressor(0.1).compress_columns(table)[1] == pwl.compress(table[:, 1], 0.1)


def test_joint_tables_ranks_and_treaties():
    table = np.random.default_rng(0).integers(1000, size=(400, 3)) * 1.0
    tail = table[np.argsort(table.sum(axis=1))[-4:]].mean(axis=0)
    for source in (table, dict(enumerate(table.T)), da.from_array(table, 200)):
        found = pwl.compress_joint(source, 0.1, groups={"g": [0, 1]}).allocate(0.99)
        assert (np.abs(found.shares - tail) <= found.errors).all()
    assert copulas.kendall_matrix(table)[0, 1] == approx(stats.kendalltau(*table.T[:2]).statistic)
    layer = pwl.reinsurance.ExcessOfLoss(1, 2, reinstatements=[])
    for stages in ([{"a": layer}], [{"a": layer}, {"b": layer}]):
        found = pwl.reinsurance.Programme(*stages).apply_to_events([1, 1, 1], [2, 9, 1], 1)
        assert found["net"] == 12 - 2 * len(stages)


def test_rearrangement():
    found = pwl.dependence_range([stats.uniform()] * 3, 0.9, rtol=3e-4)
    assert (found.best, found.worst) == approx((1.35, 2.85), rel=1e-3)


@pytest.mark.parametrize("largest", [False, True])
def test_totals_by_key(largest):
    keys, losses = np.random.default_rng(0).integers(100, size=(2, 300))
    totals, expected = keyed.Totals(1, 2, largest), np.zeros(100)
    for batch in np.split(np.array([keys, losses], float), 6, axis=1):
        totals.add(batch)
    (np.maximum if largest else np.add).at(expected, keys, losses)
    assert dict(totals.result().T) == {key: expected[key] for key in keys}


def test_numbering_labels():
    numbers = np.random.default_rng(0).integers(200, size=250)
    labels = np.array([f"{number:03}" for number in numbers])
    text = np.frombuffer("".join(labels).encode(), np.uint8)
    codes = 3.0 * SPAN * np.arange(labels.size) + 3
    firsts, padded = keyed.number_labels(text, codes) // SPAN // 3, numbers < 100
    assert firsts.size == len(set(labels[padded]))
    assert np.array_equal(labels[firsts[-1 - codes[padded].astype(int)]], labels[padded])
    assert np.array_equal(codes[~padded], numbers[~padded])
    assert keyed.all_whole(codes) and not any(
        keyed.all_whole(np.array([1, x])) for x in (0.5, 1e15)
    )


@pytest.mark.parametrize("size", [0, 4095, 9000])
def test_counting_lines(size):
    for text in (b"\n" * size, np.random.default_rng(0).bytes(size)):
        assert count_lines(text) == text.count(b"\n")


def test_parsing():
    cells = ["1.5", "-2e-3", "+7", " 8", '"9.25"', "0", "123456789012345678901234.5", "1.25E+2"]
    cells.append("9007199254740993e0")  # a tie, which neither product can round
    text = "name,loss\n" + "".join(f'"a b",{cell}\n\nc,{cell}\n' for cell in cells)
    batches = delimited.read(io.BytesIO(text.encode()), ReadOptions())[1]
    assert np.hstack(list(batches))[0, ::2].tolist() == [float(c.strip('"')) for c in cells]


def test_interpolation():
    points = np.linspace(0, 1e-3, 64)
    found = interpolated(lambda x, rows: np.exp(np.array([[1.0], [2.0]])[rows] + x), points)
    assert found[1] == approx(np.exp(2 + points), rel=1e-14)


def test_betas():
    loss = pwl.EventLoss([1, 1], [1, 2], [1.5, 0.01], [4, 3])
    expected = stats.beta.sf(0.75, 1 / 12, 1 / 4) / 2
    assert loss.sf(3) == approx(expected) and loss.isf(expected) == approx(3)


def test_a_net_with_annual_terms():
    cover = pwl.reinsurance.Programme({"x": pwl.reinsurance.ExcessOfLoss(0, 2, 1, 0.3, [])})
    assert cover.apply(pwl.Compound(1, stats.uniform(), rtol=0.01)).net.cdf(0.2) == approx(
        0.2, 1e-2
    )


def test_simulation():
    year = pwl.Compound(2, stats.uniform())
    assert year.largest_claim.rvs(500, 0).mean() == approx(2 / 3, abs=0.05)
    years = pwl.RiskSum([stats.norm()] * 2, copulas.StudentT(0.8, 4)).simulate(500, 0)
    assert np.corrcoef(*years.values())[0, 1] == approx(0.8, abs=0.08)
    assert year.rvs(500, 0).mean() == approx(1, abs=0.08)
    assert ranks.order_of(np.array([3.0, -1, 2])).tolist() == [1, 2, 0]


def test_short_columns():
    table = {k: pwl.examples.pareto(3000, k).round(2) for k in range(32)}
    found = pwl.TVaRCompressor(0.05).compress_columns(table)
    assert pwl.tvar_error(found[5], table[5]) <= found[5].certificate.achieved <= 0.05
