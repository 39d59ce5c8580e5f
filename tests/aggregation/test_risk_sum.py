import pickle
import warnings

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from pwl_numba import RiskSum, copulas, examples
from tests import data
from tests.aggregation.known import CASES, CLAYTON, LOMAX

FREE = copulas.Independence()
UNIT = pwl.PiecewiseLinear([0, 1], [0, 1])
LEVELS = 1 / (1 + np.exp(-np.linspace(-6.9, 9.2, 200)))
both_methods = pytest.mark.parametrize("method", ["aep", "qmc"])


def gamma_tvar(shape, p):
    return shape * stats.gamma(shape + 1).sf(stats.gamma(shape).ppf(p)) / (1 - p)


def test_far_tails_against_an_independent_computation():
    for dim, theta, s, sf, _ in data.shared("clayton_pareto_tail"):
        assert RiskSum(LOMAX[: int(dim)], copulas.Clayton(theta)).sf(s) == approx(sf, rel=1e-4)


def test_value_at_risk():
    total = RiskSum(map(stats.lomax, (0.8, 1, 2)), copulas.Clayton(0.4))
    true = [32.8686, 445.365, 6862.79, 112376.5, 1902481, 32868207]
    assert total.value_at_risk(1 - 0.1 ** np.arange(1, 7)) == approx(true, rel=1e-4)
    five = RiskSum(LOMAX, copulas.Clayton(CLAYTON[5]))
    assert five.isf(2.0033197213e-3) == approx(1000, rel=1e-4)
    assert five.mean() == five.tvar(0.5) == five.stop_loss(1) == np.inf


def test_reported_errors_cover_the_true_ones():
    ratios = []
    for marginals, copula, truth in CASES.values():
        s = np.array([truth.ppf(p) for p in (0.001, 0.3, 0.9, 0.995, 0.99999)])
        bounded = len(marginals) <= 8 and np.isfinite(marginals[0].support()[0])
        for method, budget in [("qmc", 200_000), ("aep", 2_000_000)][: 1 + bounded]:
            with warnings.catch_warnings(action="ignore", category=pwl.AccuracyWarning):
                result = RiskSum(marginals, copula, method=method, max_evaluations=budget).estimate(
                    s
                )
            ratios.extend(np.abs(result.cdf - [truth.cdf(v) for v in s]) / result.error)
    assert len(ratios) >= 90 and np.mean(np.array(ratios) <= 1) >= 0.95 and max(ratios) < 10


@both_methods
def test_small_hard_cases(method):
    assert RiskSum([UNIT] * 3, FREE, method=method, rtol=1e-3).cdf(1) == approx(1 / 6, rel=1e-3)
    sometimes = pwl.PiecewiseLinear([0, 0, 1], [0, 0.5, 1])
    total = RiskSum([sometimes] * 2, FREE, method=method)
    assert total.cdf([-1, 0, 0.5, 2]) == approx([0, 0.25, 0.53125, 1], rel=1e-4)
    assert total.ppf([0, 0.2, 1]).tolist() == [0, 0, 2]
    assert RiskSum([pwl.compress([0.5])] * 2, FREE, method=method).cdf(1) == 1
    np.testing.assert_equal(total.sf([np.nan, -np.inf, np.inf]), [np.nan, 1, 0])


def test_mass_on_the_threshold_is_never_silently_lost():
    point = RiskSum.from_joint_cdf(lambda x: (x >= 0.5).all(axis=1), [0, 0])
    with pytest.warns(pwl.AccuracyWarning):
        result = point.estimate(1)
    assert abs(result.cdf - 1) <= result.error and not result.converged
    assert point.cdf(0.99) == 0
    counts = RiskSum([stats.poisson(2), stats.poisson(1)], FREE, rtol=2e-3)
    assert counts.cdf([3, 3.5]) == approx(stats.poisson(3).cdf(3), rel=1e-3)
    assert counts.ppf(0.9) == approx(5, rel=1e-3)


@pytest.mark.parametrize(
    "copula",
    [copulas.Frank(-5), copulas.Joe(3), copulas.AliMikhailHaq(-0.5), copulas.Gumbel(2),
     copulas.Gaussian(0.4), copulas.Countermonotone(), copulas.Survival(copulas.Clayton(3))],
    ids=repr,
)  # fmt: skip
def test_the_two_methods_agree(copula):
    a, b = (
        RiskSum(LOMAX[1:3], copula, method=m, rtol=1e-3).estimate([1, 30]) for m in ("aep", "qmc")
    )
    assert np.all(np.abs(a.cdf - b.cdf) <= 2 * (a.error + b.error))


class Bare:
    """A standard exponential distribution with only the two methods that are needed."""

    def cdf(self, x):
        return -np.expm1(-np.maximum(x, 0))

    def ppf(self, p):
        with np.errstate(divide="ignore"):
            return -np.log1p(-p)


@both_methods
def test_kinds_of_marginal(method):
    newer = (
        stats.make_distribution(stats.gamma)(a=2)
        if hasattr(stats, "make_distribution")
        else stats.gamma(2)
    )
    total = RiskSum([Bare(), newer, stats.expon(-5)], FREE, method=method, rtol=1e-3)
    assert total.sf(2) == approx(stats.gamma(4).sf(7), rel=1e-3)
    assert total.mean() == approx(-1)


def test_no_work_is_spent_where_a_bounded_tail_has_ended():
    marginals, spent = [pwl.compress(examples.pareto(20_000)), stats.gamma(4, scale=5)], []
    total = RiskSum(marginals, copulas.Gumbel(1.5), progress=lambda n, _: spent.append(n))
    simulated = pwl.PiecewiseLinear.from_sample(total.rvs(10**6, 0))
    assert total.tvar(0.95) == approx(simulated.tvar(0.95), rel=0.02)
    assert max(spent) < 10**6
    total = RiskSum(marginals, copulas.Gaussian(0.5), max_evaluations=10**5)
    with pytest.warns(pwl.AccuracyWarning):
        assert total.estimate(marginals[0].support()[1] + 400).error < 1e-15


def test_risk_measures_of_gammas():
    total, truth = RiskSum([stats.gamma(2), stats.gamma(0.5)], FREE), stats.gamma(2.5)
    levels = np.array([0, 0.01, 0.995])
    assert total.tvar(levels) == approx(gamma_tvar(2.5, levels), rel=1e-4)
    assert total.tvar(0.1, "lower") == approx((2.5 - 0.9 * gamma_tvar(2.5, 0.1)) / 0.1, rel=1e-4)
    for d in (-1, 1, 8):
        assert total.stop_loss(d) == approx(
            2.5 * stats.gamma(3.5).sf(d) - d * truth.sf(d), rel=1e-4
        )
    table = total.to_pwl(1e-3)
    assert table.ppf(LEVELS) == approx(truth.ppf(LEVELS), rel=1e-3)
    assert table.tvar(LEVELS) == approx(gamma_tvar(2.5, LEVELS), rel=1e-3)
    assert stats.kstest(total.rvs(20_000, 0), truth.cdf).statistic < 0.012


def test_heavy_tail_mean():
    total = RiskSum([stats.lomax(1.3), stats.lomax(3)], copulas.Comonotone(), rtol=1e-3)
    tail_means = sum(a / (a - 1) * (1 - LEVELS) ** (-1 / a) - 1 for a in (1.3, 3))
    assert total.tvar(LEVELS[150]) == approx(tail_means[150], rel=1e-3)
    assert total.to_pwl(1e-2).tvar(LEVELS) == approx(tail_means, rel=1e-2)


def test_table_of_risks_unbounded_below():
    table = RiskSum([stats.norm(10), stats.norm(0, 2)], copulas.Gaussian(0.5)).to_pwl(3e-3)
    assert table.ppf(LEVELS) == approx(stats.norm(10, 7**0.5).ppf(LEVELS), rel=3e-3)


def test_joint_cdf():
    total = RiskSum.from_joint_cdf(
        lambda x: (-np.expm1(-(x - [1, -3]) / 1e4)).prod(axis=1), [1, -3]
    )
    assert total.mean() == approx(2e4 - 2, rel=1e-4)
    assert total.ppf(0.99) == approx(stats.gamma(2, -2, 1e4).ppf(0.99), rel=1e-4)
    assert total.rvs(20_000, 0).mean() == approx(2e4, rel=0.02)
    heavy = RiskSum.from_joint_cdf(lambda x: (1 - (1 + x) ** -0.8).prod(axis=1), [0, 0], rtol=1e-2)
    assert heavy.mean() == np.inf


def test_compressed_lines_of_business_against_a_simulation():
    rng, size = np.random.default_rng(0), 2_000_000
    lines = [
        examples.treaty(size, rng),
        rng.lognormal(1, 1, size) * (rng.random(size) < 0.6),
        3 * rng.pareto(3.5, size) * (rng.random(size) < 0.3),
    ]
    total = RiskSum(map(pwl.compress, lines), copulas.Survival(copulas.Clayton(1)), rtol=1e-3)
    u = 1 - 1 / (1 + rng.exponential(size=(3, size)) / rng.exponential(size=size))
    simulated = sum(
        np.sort(line)[(level * size).astype(int)] for line, level in zip(lines, u, strict=True)
    )
    var = np.quantile(simulated, 0.995)
    assert total.value_at_risk(0.995) == approx(var, rel=0.01)
    assert total.tvar(0.995) == approx(simulated[simulated > var].mean(), rel=0.015)


@both_methods
def test_budget_progress_and_stopping(method):
    seen = []
    total = RiskSum(
        LOMAX,
        copulas.Clayton(0.3),
        method=method,
        max_evaluations=50_000,
        progress=lambda *a: seen.append(a),
    )
    with pytest.warns(pwl.AccuracyWarning, match="max_evaluations") as caught:
        result = total.estimate(10)
    assert caught[0].filename == __file__
    assert not result.converged and result.method == method
    assert seen[-1] == (result.evaluations, 50_000) and result.evaluations <= 50_000


def test_quantile_functions_that_give_up_far_out():
    total = RiskSum([stats.poisson(3), stats.poisson(2)], FREE, method="qmc", max_evaluations=10**5)
    with pytest.warns(pwl.AccuracyWarning):
        result = total.estimate(70)
    assert abs(result.sf - stats.poisson(5).sf(70)) <= result.error < 1e-12


@pytest.mark.parametrize(
    "copula", [FREE, copulas.Survival(copulas.Clayton(1)), copulas.Gumbel(2), copulas.Joe(2)]
)
def test_a_sum_that_has_been_used_is_picklable(copula):
    total = RiskSum([Bare(), stats.Uniform(a=0, b=2), UNIT], copula, rtol=1e-2)
    expected = total.tvar(0.9)
    assert pickle.loads(pickle.dumps(total)).tvar(0.9) == expected


def test_a_sum_is_immutable_picklable_and_drawn():
    total = RiskSum([UNIT, stats.norm()], copulas.StudentT(0.5, 4), rtol=1e-2, random_state=None)
    assert pickle.loads(pickle.dumps(total)).sf(2) == total.sf(2)
    assert "StudentT" in total._repr_html_()
    with pytest.raises(AttributeError):
        total.rtol = 1
    x, y = RiskSum([UNIT, UNIT], FREE).plot().lines[0].get_data()
    assert np.interp(0.5, x, y) == approx(0.125, abs=0.005)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RiskSum([UNIT], FREE), "from 2 to 1000"),
        (lambda: RiskSum([UNIT] * 1001, FREE), "from 2 to 1000"),
        (lambda: RiskSum([UNIT, [1, 2]], FREE), r"marginals\[1\].*compress"),
        (lambda: RiskSum([UNIT, stats.lomax], FREE), "parameters set"),
        (lambda: RiskSum([UNIT, stats.lomax(-1)], FREE), "check its parameters"),
        (lambda: RiskSum([UNIT] * 2, copulas.Clayton), "such as"),
        (lambda: RiskSum([UNIT] * 3, copulas.Countermonotone()), "exactly 2"),
        (lambda: RiskSum([UNIT] * 9, FREE, method="aep"), "at most 8"),
        (lambda: RiskSum([UNIT] * 2, FREE, rtol=0), "rtol"),
        (lambda: RiskSum.from_joint_cdf(np.sum, [0, -np.inf]), "lower_bounds"),
        (lambda: RiskSum.from_joint_cdf(lambda x: x[0] * x[1], [0, 0]).cdf(1), "each row"),
        (
            lambda: RiskSum.from_joint_cdf(lambda x: x.sum(axis=1), [0, 0]).cdf(9),
            "not a probability",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_table_finds_the_atoms_inside_a_sum():
    first = pwl.PiecewiseLinear([0, 0, 10, 10, 20], [0, 0.3, 0.7, 0.8, 1])
    second = pwl.PiecewiseLinear([0, 0, 7], [0, 0.6, 1])
    total = RiskSum([first, second], copulas.Survival(copulas.Clayton(1)))
    table, values = total.to_pwl(), np.linspace(1.03, 26, 40)
    assert table.ppf(total.cdf(values)) == approx(values, rel=1e-3)
    assert table.mean() == approx(total.mean(), rel=1e-3)
