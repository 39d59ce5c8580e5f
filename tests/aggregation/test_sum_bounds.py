import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import pwl_numba as pwl
from pwl_numba import RiskSum, copulas
from pwl_numba.reinsurance import ExcessOfLoss, Programme
from tests import data

SAMPLES = [np.round(np.random.default_rng(k).lognormal(3, 0.5 + k / 3, 300)) for k in range(3)]
EXACT = list(map(pwl.PiecewiseLinear.from_sample, SAMPLES))
LEVELS, DEDUCTIBLES = np.array([0.01, 0.3, 0.6, 0.9, 0.99]), np.array([20, 100, 300])


def check(parts, exact, copula):
    bounds, truth = RiskSum(parts, copula).bounds, RiskSum(exact, copula)
    for (low, high), true in [
        (bounds.tvar(LEVELS), truth.tvar(LEVELS)),
        (bounds.tvar(LEVELS, "lower"), truth.tvar(LEVELS, "lower")),
        (bounds.stop_loss(DEDUCTIBLES), truth.stop_loss(DEDUCTIBLES)),
    ]:
        assert np.all((low <= true) & (true <= high))
    return np.diff(bounds.tvar(0.9))[0] / (truth.tvar(0.9) - truth.mean())


@pytest.mark.parametrize(
    "copula",
    [
        copulas.Independence(),
        copulas.Comonotone(),
        copulas.Gumbel(2),
        copulas.Gaussian(0.5),
        copulas.Frank(4),
        copulas.Survival(copulas.Clayton(2)),
    ],
    ids=repr,
)
def test_convex_order_survives_an_increasing_copula(copula):
    assert check([pwl.compress(sample, 0.05) for sample in SAMPLES], EXACT, copula) < 0.11


def test_mixed_certificates_and_exact_risks():
    parts = [pwl.compress(SAMPLES[0], 0.05), pwl.WassersteinCompressor().compress(SAMPLES[1])]
    check([*parts, stats.gamma(2)], [*EXACT[:2], stats.gamma(2)], copulas.Clayton(1))


def test_other_copulas_need_a_distance():
    copula = copulas.Gaussian(-0.45)
    for compressor in (pwl.WassersteinCompressor(), pwl.TVaRCompressor(quantile_accuracy=0.01)):
        check([compressor.compress(sample) for sample in SAMPLES[:2]], EXACT[:2], copula)
    mixed = [[1, 0.6, 0], [0.6, 1, 0.6], [0, 0.6, 1]]  # no correlation is negative, yet it fails
    for other in (copula, copulas.StudentT(0.5, 4), copulas.Gaussian(mixed)):
        total = RiskSum(map(pwl.compress, SAMPLES), other)
        with pytest.raises(ValueError, match=r"marginals\[0\].*WassersteinCompressor"):
            total.bounds.tvar(0.9)
    assert "estimated error" in repr(total.bounds)


def models(a, b, c):
    """Every kind of step between compressed samples and a total."""
    year, layer = (
        pwl.Compound(stats.poisson(2), a, rtol=1e-2),
        ExcessOfLoss(20, 15, reinstatements=[1]),
    )
    pair, free = RiskSum([a, b], copulas.Comonotone(), rtol=1e-2), copulas.Independence()
    return {
        "hedge": RiskSum([a, b], copulas.Gaussian(-0.8), rtol=1e-2),
        "opposite": RiskSum([a, a], copulas.Countermonotone()),
        "signs": RiskSum([100 - 2 * b, -c, 5 + a / 3], free),
        "layers": RiskSum([b.layer(10, 40), c.net_of(30, 100)], free),
        "mixture": pwl.mixture([a, -1 * c, stats.gamma(9)]),
        "claims": 50 - year,
        "net": Programme({"x": layer}).apply(year).net,
        "tree": RiskSum([pair.net_of(80, 20), c], free, rtol=1e-2),
        "table": RiskSum([year.layer(30, 60), b], free, rtol=1e-2),
    }


@pytest.mark.parametrize(
    "compressor",
    [
        pwl.TVaRCompressor(0.05, quantiles=()),
        pytest.param(pwl.TVaRCompressor(0.05, quantile_accuracy=0.03), marks=pytest.mark.slow),
        pwl.WassersteinCompressor(relative=0.5),
    ],
    ids=["tvar", "quantile", "wasserstein"],
)
def test_var_of_the_original_samples_is_held(compressor):
    truths = models(*EXACT)
    for name, model in models(*map(compressor.compress, SAMPLES)).items():
        low, high = pickle.loads(pickle.dumps(model)).bounds.value_at_risk(LEVELS)
        truth = truths[name].value_at_risk(LEVELS)
        assert np.all((low <= truth + 1e-3) & (truth - 1e-3 <= high)), name
        assert np.isfinite(high - low).all() and (high > low).any(), name


@pytest.mark.parametrize("shape", data.SHAPES)
def test_an_envelope_holds_every_quantile(shape):
    for size, options in ((1, {}), (40, {"quantile_accuracy": 0.1}), (3000, {})):
        sample = np.sort(data.generated(shape, size))
        low, high = pwl.compress(sample, 0.1, **options)._envelope
        assert np.all(low.ppf(np.arange(1, size + 1) / size) <= sample)
        assert np.all(high.ppf((np.arange(size) + 1e-6) / size) >= sample)


def test_var_of_a_catastrophe_line_and_a_normal_one():
    cat, law = data.net_catastrophe()[0], stats.norm(400, 20)
    truth = optimize.brentq(lambda s: law.cdf(s - cat).mean() - 0.995, 400, 1000)
    for options in ({"quantiles": ()}, {}, {"quantile_accuracy": 0.01}):
        total = RiskSum([pwl.compress(cat, **options), law], copulas.Independence())
        low, high = total.bounds.value_at_risk(0.995)
        assert low < truth < high and truth == pytest.approx(579.75, abs=0.01)
    assert high / low < 1.03
    with pytest.raises(TypeError, match=r"compress\(sample, quantile_accuracy=0.01\)"):
        RiskSum([cat, law], copulas.Independence())


def test_where_nothing_bounds_var(tmp_path):
    line, weights = pwl.compress(SAMPLES[0]), np.linspace(1, 2, 300)
    pwl.save(tmp_path / "a.json", line.layer(5, 20))
    for risk, message in (
        (line.given_above(20), "given_above"),
        (pwl.load(tmp_path / "a.json"), "after loading"),
        (pwl.WassersteinCompressor().compress(SAMPLES[0], weights=weights), "largest value"),
    ):
        with pytest.raises(ValueError, match=message):
            RiskSum([risk, stats.expon()], copulas.Independence()).bounds.value_at_risk(0.9)
