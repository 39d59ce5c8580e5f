"""Scenarios, shares by leaf and derivatives, against closed forms and enumeration."""

import itertools
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import pwl_numba as pwl
from pwl_numba import RiskSum, copulas
from pwl_numba.aggregation.methods.sampled.replicated import Replicated
from pwl_numba.aggregation.models.calculation import Calculation
from pwl_numba.aggregation.models.sampled_sum import SampledSum
from tests import data, group

S = pwl.PiecewiseLinear.from_sample
INNER = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
SDS = np.array([1.0, 2.0, 3.0])


def normal_tree(corr, rtol=1e-3, seed=0):
    """Return a tree of normal risks, each leaf's covariance with the whole, and the whole's sd."""
    risks = {name: stats.norm(1, sd) for name, sd in zip("abc", SDS, strict=True)}
    inner = RiskSum(risks, copulas.Gaussian(INNER), rtol=rtol, random_state=seed)
    outer = np.full((3, 3), 0.2) + 0.8 * np.eye(3)
    outer[0, 1] = outer[1, 0] = corr
    risks = {"inner": inner, "d": stats.norm(2, 6), "e": stats.norm()}
    with_inner = SDS * (INNER @ SDS)
    sds = np.array([with_inner.sum() ** 0.5, 6, 1])
    with_whole = sds * (outer @ sds)
    leaves = np.append(with_inner * with_whole[0] / with_inner.sum(), with_whole[1:])
    tree = RiskSum(risks, copulas.Gaussian(outer), rtol=rtol, random_state=seed)
    return tree, leaves, with_whole.sum() ** 0.5


def test_the_group():
    """The references are simulated; see `tests.group`."""
    model = group.build()
    risk, stressed = model.risk(0.995), model.with_scenarios(group.SCENARIOS).risk(0.99)
    assert (risk.value_at_risk, risk.tvar) == approx((3692.3, 4785), rel=1e-3)
    assert (stressed.value_at_risk, stressed.tvar) == approx((3499.9, 4248), rel=1e-3)
    for measure, expected in (("tvar", group.TVAR_SHARES), ("var", group.VAR_SHARES)):
        found = model.allocate(0.995, measure=measure, leaves=True, less_mean=True)
        assert (
            np.abs(found.shares + group.MEANS - expected) <= found.errors + 2 * group.ERROR
        ).all()
        assert found.errors.max() < 0.01 * sum(expected)


@pytest.mark.parametrize("corr", [0.5, -0.85])
@pytest.mark.parametrize(
    ("p", "measure", "load"),
    [
        (0.995, "tvar", stats.norm.pdf(stats.norm.ppf(0.995)) / 0.005),
        (0.99, "var", stats.norm.ppf(0.99)),
        (0.2, "var", stats.norm.ppf(0.2)),
        (pwl.distortions.Wang(0.7), "tvar", 0.7),
        ({0: 0.5, 0.5: 0.5}, "tvar", stats.norm.pdf(0)),
    ],
)
def test_normal_leaves(corr, p, measure, load):
    tree, covariances, sd = normal_tree(corr)
    found = tree.allocate(p, measure=measure, leaves=True, less_mean=True)
    assert found.names == tuple(tree.leaves) and found.groups.names == ("inner",)
    assert (np.abs(found.shares - load * covariances / sd) <= 1.5 * found.errors + 2e-3).all()
    assert found.standalone == approx(load * np.array([1, 2, 3, 6, 1]), rel=1e-4)
    assert found.shares.sum() == approx(found.total) == approx(load * sd, abs=0.02)
    top = tree.allocate(p, measure=measure, less_mean=True).shares[0]
    assert found.shares[:3].sum() == approx(top) == found.groups.shares[0]


@pytest.mark.parametrize("measure", ["tvar", "var"])
def test_discrete_leaves_by_enumeration(measure):
    samples = [0, 1, 1, 4], [0, 0, 3, 4, 4], [0, 0, 1, 3, 6]
    free = copulas.Independence()
    inner = RiskSum(list(map(S, samples[:2])), free, rtol=1e-3)
    found = RiskSum([inner, S(samples[2])], free, rtol=1e-3).allocate(
        0.83, measure=measure, leaves=True
    )
    rows = np.array(list(itertools.product(*samples)))
    totals = rows.sum(axis=1)
    var = np.quantile(totals, 0.83, method="inverted_cdf")
    weights = (totals == var) / (totals == var).sum()
    if measure == "tvar":
        weights = (totals > var) + weights * (17 - (totals > var).sum())
    expected = np.average(rows, axis=0, weights=weights)
    assert (np.abs(found.shares - expected) <= 1.5 * found.errors).all()
    assert found.shares[2] == approx(expected[2])


@pytest.mark.parametrize(
    "copula", [copulas.Independence(), copulas.Comonotone(), copulas.Frank(-3)], ids=repr
)
def test_shares_of_var_against_the_joint_density(copula):
    first, second = stats.gamma(2), stats.lognorm(0.8)
    found = RiskSum([first, second], copula, rtol=1e-3).allocate(0.95, measure="var")
    if isinstance(copula, copulas.Comonotone):
        expected = first.ppf(0.95)
    else:
        x, h = np.linspace(0, found.total, 2001)[1:-1], 1e-5
        u, v = first.cdf(x).clip(h, 1 - h), second.cdf(found.total - x).clip(h, 1 - h)
        corners = itertools.product((-1, 1), repeat=2)
        density = sum(a * b * copula.cdf(np.array([u + a * h, v + b * h]).T) for a, b in corners)
        expected = np.average(x, weights=density * first.pdf(x) * second.pdf(found.total - x))
    assert found.shares[0] == approx(expected, abs=1.5 * found.errors[0] + 1e-3)


def test_a_heavy_leaf_gets_its_whole_tail():
    free, heavy = copulas.Independence(), stats.lomax(1.3)
    inner = RiskSum([heavy, stats.gamma(3)], free, rtol=1e-3)
    found = RiskSum([inner, stats.norm(0, 9)], free, rtol=1e-3).allocate(0.99, leaves=True)
    flat = RiskSum([heavy, stats.gamma(3), stats.norm(0, 9)], free).allocate(0.99)
    assert (np.abs(found.shares - flat.shares) <= 1.5 * found.errors + 1e-3).all()


@pytest.mark.parametrize("loss", [7, stats.expon(scale=7)], ids=["number", "distribution"])
def test_scenarios(loss):
    base = RiskSum([stats.gamma(2), stats.gamma(3)], copulas.Independence())
    stressed = base.with_scenarios({"big": (0.02, loss), "gain": (0.1, -1)})
    law, extra = stats.gamma(5), np.array([7.0])
    if loss != 7:
        extra = loss.ppf((np.arange(20_000) + 0.5) / 20_000)

    def sf(x):
        return 0.88 * law.sf(x) + 0.1 * law.sf(x + 1) + 0.02 * law.sf(x - extra).mean()

    assert stressed.sf([4, 15]) == approx([sf(4), sf(15)], rel=2e-4)
    assert stressed.ppf(0.99) == approx(optimize.brentq(lambda x: sf(x) - 0.01, 0, 99), rel=1e-4)
    assert stressed.mean() == approx(5.04) and stressed.marginals["model"] is base
    assert pickle.loads(pickle.dumps(stressed)) == stressed


@pytest.mark.parametrize("copula", [copulas.Gaussian(0.3), copulas.Gumbel(1.5)], ids=repr)
@pytest.mark.parametrize("loss", [2000, 1e5])
def test_thresholds_far_outside_a_light_tail(copula, loss):
    base = RiskSum([stats.norm(100, 10), stats.norm(50, 20)], copula)
    expected = (0.001 * (150 + loss) + 0.004 * base.tvar(1 - 0.004 / 0.999)) / 0.005
    assert base.with_scenarios({"x": (0.001, loss)}).tvar(0.995) == approx(expected, rel=2e-4)
    assert base.stop_loss(-loss) == approx(150 + loss) and base.net_of(loss).mean() == approx(150)
    assert pwl.mixture([base, 20 * base], [99, 1]).tvar(0.99) == approx(3000, rel=2e-4)


def test_a_leaf_that_cannot_be_in_the_years_at_var():
    cat = pwl.mixture([0, 100], [0.99, 0.01])
    inner = RiskSum([stats.expon(scale=20), cat], copulas.Independence(), rtol=4e-3)
    found = inner.with_scenarios({"s": (0.002, 30)}).allocate(0.982, measure="var", leaves=True)
    assert found.total < 100 and abs(found.shares[1]) <= found.errors[1]


def test_few_values_and_mixtures_need_no_table(monkeypatch):
    monkeypatch.setattr(Calculation, "table", lambda *_: pytest.fail("a table was made"))
    first, second = (pwl.Compound(k, stats.expon()) for k in (2, 5))
    moved = RiskSum([first, S([0, 3]), S([0, 0, 1])], copulas.Independence())
    expected = stats.gamma(2).sf(6 - np.add.outer([0, 3], [0, 0, 1])).mean()
    assert moved.sf(6) == approx(expected, rel=1e-4) and moved.isf(expected) == approx(6, 1e-4)
    mixed = pwl.mixture([first, second, 4], [5, 3, 2])
    expected = 0.5 * stats.gamma(2).cdf(3) + 0.3 * stats.gamma(5).cdf(3)
    assert mixed.ppf([expected, 0.7]).tolist() == [approx(3, 1e-4), 4]
    assert mixed.var() == approx(0.5 * 6 + 0.3 * 30 + 0.2 * 16 - 3.3**2)
    assert mixed.pdf(3) == approx(0.5 * stats.gamma(2).pdf(3) + 0.3 * stats.gamma(5).pdf(3), 1e-4)


def test_replace_samples_no_untouched_branch_again(monkeypatch):
    tree = normal_tree(0.5)[0]
    before = tree.tvar(0.99)
    monkeypatch.setattr(Replicated, "__init__", lambda *_: pytest.fail("it sampled again"))
    assert tree.replace({"e": stats.norm(0.001)}).tvar(0.99) - before == approx(0.001, rel=0.05)


def deep_normal(depth, seed):
    if not depth:
        return stats.norm(), 1.0
    parts, sds = zip(*(deep_normal(depth - 1, seed) for _ in range(2)), strict=True)
    corr = 0.6 if depth % 2 else -0.2
    total = RiskSum(parts, copulas.Gaussian(corr), rtol=2e-3, random_state=seed)
    return total, sds[0] * (2 + 2 * corr) ** 0.5


def errors_of_a_deep_tree(seed):
    tree, sd = deep_normal(4, seed)
    risk, z = tree.risk(0.995), stats.norm.ppf(0.995)
    tvar = sd * stats.norm.pdf(z) / 0.005
    gaps = np.subtract([risk.value_at_risk, risk.tvar], [sd * z, tvar])
    return gaps / [risk.value_at_risk_error, risk.tvar_error]


def test_a_deep_tree():
    assert np.abs(errors_of_a_deep_tree(0)).max() < 1.3


@pytest.mark.slow
def test_the_errors_of_deep_trees_cover():
    assert np.mean(np.abs([errors_of_a_deep_tree(seed) for seed in range(50)]) <= 1) >= 0.95


def test_a_sampled_part_keeps_its_atoms_and_gaps():
    copula = copulas.StudentT(0.4, 4)
    cat = pwl.mixture([0, stats.uniform(50, 30)], [0.97, 0.03])
    inner = RiskSum([cat, pwl.mixture([0, 3, stats.expon()], [5, 2, 3])], copula, rtol=1e-3)
    outer = RiskSum([inner, inner], copulas.Comonotone(), rtol=1e-3)
    assert isinstance(outer._portfolio.risks[0], SampledSum)
    assert outer.ppf(0.3) == 0 and outer.ppf(0.85) == approx(6)
    assert outer.tvar(0.99) == approx(2 * inner.tvar(0.99), rel=1.5e-3)


@pytest.mark.parametrize("p", [0.6, 0.995])
def test_derivatives_of_a_normal_sum(p):
    risks = {name: stats.norm(9, sd) for name, sd in zip("abc", SDS, strict=True)}
    found = RiskSum(risks, copulas.Gaussian(INNER)).correlation_sensitivity(p)
    load = stats.norm.pdf(stats.norm.ppf(p)) / (1 - p)
    expected = load * np.outer(SDS, SDS) * (1 - np.eye(3)) / (SDS @ INNER @ SDS) ** 0.5
    assert (np.abs(found.values - expected) <= 1.3 * found.errors).all()
    assert list(found.to_frame().index) == [("b", "c"), ("a", "c"), ("a", "b")]
    assert repr(found).splitlines()[1].startswith("b and c")


def test_derivatives_of_the_model_book():
    """The references come from a simulation in NumPy, and are good to 0.05."""
    lines = list(pwl.load(data.path("model_book/lines.json")).values())[:5]
    corr = np.loadtxt(data.path("model_book/corr.csv"), delimiter=",", skiprows=1)[:5, :5]
    found = RiskSum(lines, copulas.StudentT(corr, 5)).correlation_sensitivity(0.995)
    expected = [26.14, 3.62, 4.71, 3.31, 34.84, 44.16, 32.22, 6.57, 4.66, 5.98]
    assert found.values[np.triu_indices(5, 1)] == approx(expected, abs=0.9)


def test_a_derivative_sees_through_steps():
    risks = [S([0] * 9 + [10]), S([0] * 19 + [6])]
    low, high = (RiskSum(risks, copulas.Gaussian(rho)).tvar(0.96) for rho in (0.29, 0.31))
    found = RiskSum(risks, copulas.Gaussian(0.3)).correlation_sensitivity(0.96)
    assert found.values[0, 1] == approx((high - low) / 0.02, rel=0.025)


def test_a_joint_table_less_the_mean():
    table = 1e6 + np.random.default_rng(0).lognormal(size=(20_000, 3))
    found = pwl.compress_joint(table, groups={"g": [0, 1]}).allocate(0.99, less_mean=True)
    expected = table[np.argsort(table.sum(axis=1))[-200:]].mean(axis=0) - table.mean(axis=0)
    assert (np.abs(found.shares - expected) <= found.errors).all() and found.errors.max() < 0.03
    assert found.groups.shares[0] == approx(expected[:2].sum(), abs=found.groups.errors[0])
    assert found.total == approx(expected.sum(), rel=1e-3) and found.standalone.max() < 30


def test_a_report():
    free, coin = copulas.Independence(), S([0, 2e6])
    inner = RiskSum({"<a>": coin, "b": 3 * coin}, copulas.Comonotone())
    found = RiskSum({"inner": inner, "c": 2 * coin}, free, rtol=1e-3).allocate(0.75, leaves=True)
    lines = repr(found).splitlines()
    assert [line[:6] for line in lines[1:]] == ["inner ", "  <a> ", "  b   ", "c     ", "total "]
    assert "12,000,000" in lines[-1] and "e+" not in repr(found)
    assert "&lt;a&gt;" in found._repr_html_()
    ax = found.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["inner/b", "c", "inner/<a>"]
    assert found.plot_waterfall().texts[-1].get_text() == "12,000,000"


PAIR = RiskSum([stats.norm()] * 2, copulas.Gumbel(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PAIR.with_scenarios({"a": (0.6, 1), "b": (0.5, 1)}), "add up to 1.1"),
        (lambda: PAIR.with_scenarios({"a": (400, 0.005)}), "probability of scenarios..a"),
        (lambda: PAIR.with_scenarios({"a": 3}), "pair"),
        (lambda: PAIR.with_scenarios([(0.1, 3)]), "mapping"),
        (lambda: PAIR.allocate(0.9, measure="es"), "measure"),
        (lambda: PAIR.allocate(pwl.distortions.TVaR(0.9), measure="var"), "needs a level"),
        (lambda: PAIR.correlation_sensitivity(0.9), "Gaussian or t"),
        (lambda: PAIR.correlation_sensitivity(1), "below 1"),
        (lambda: RiskSum([1, 2], copulas.Gaussian(1)).correlation_sensitivity(0.9), "singular"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
