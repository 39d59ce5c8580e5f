import pickle
import warnings

import pytest
from scipy import stats

import pwl_numba as pwl
from pwl_numba import copulas
from pwl_numba.aggregation.models.calculation import Calculation
from pwl_numba.aggregation.models.sources import UNLIMITED
from pwl_numba.simulation.years import totals
from tests.aggregation.random_models import Builder


def model(name="claims"):
    claims = pwl.Compound(stats.poisson(5), stats.expon())
    return pwl.RiskSum({name: claims, "other": stats.gamma(3)}, copulas.Gumbel(1.5))


def test_the_report():
    check = model("<b>").cross_check(0.99, 100_000)
    frame = pickle.loads(pickle.dumps(check)).to_frame()
    assert check.agrees and len(frame) == 9
    assert frame.loc[("other", "VaR"), "computed"] == pytest.approx(stats.gamma(3).ppf(0.99))
    assert frame.loc[("other", "mean"), "standard_error"] == pytest.approx(3e-5**0.5, rel=0.02)
    assert "None of 9 figures" in repr(check) and "<b>" not in check._repr_html_()


@pytest.mark.parametrize("figure", ["VaR", "TVaR"])
@pytest.mark.parametrize("factor", [0.98, 1.02])
def test_a_planted_error_is_found(monkeypatch, figure, factor):
    field, true = {"VaR": "value_at_risk", "TVaR": "tvar"}[figure], pwl.Compound.risk

    def wrong(self, p):
        risk = true(self, p)
        return risk._replace(**{field: factor * getattr(risk, field)})

    monkeypatch.setattr(pwl.Compound, "risk", wrong)
    frame = model().cross_check(0.995).to_frame()
    assert list(frame.index[~frame["agrees"]]) == [("claims", figure)]


def test_a_planted_error_in_a_mean_is_found(monkeypatch):
    monkeypatch.setattr(pwl.Compound, "_mean_with_error", lambda _: (5.1, 0.0))
    frame = model().cross_check(0.9, 100_000).to_frame()
    assert list(frame.index[~frame["agrees"]]) == [("total", "mean"), ("claims", "mean")]


def test_hedges_raise_no_alarm():
    inner = pwl.RiskSum([stats.norm()] * 2, copulas.Independence())
    close = pwl.RiskSum([inner, stats.norm(0, 2**0.5)], copulas.Gaussian(-0.97))
    assert all(close.cross_check(0.99, 20_000, random_state=k).agrees for k in range(12))
    perfect = pwl.RiskSum({"total": stats.norm(), "b": stats.norm()}, copulas.Countermonotone())
    frame = perfect.cross_check(0.9, 300).to_frame()
    assert frame["agrees"].all() and frame.index.is_unique


def test_a_loss_too_rare_to_simulate_is_not_said_to_be_checked():
    rare = pwl.mixture([0, 1e8], [1 - 1e-8, 1e-8])
    check = pwl.RiskSum([stats.gamma(3), rare], copulas.Independence()).cross_check(0.99, 9999)
    assert check.agrees and "too rare" in check.to_frame().loc[("total", "TVaR"), "note"]


def test_it_draws_no_computed_table(monkeypatch):
    monkeypatch.setattr(Calculation, "table", lambda *_: pytest.fail("a table was made"))
    many = pwl.Compound(stats.poisson(500), stats.expon())
    total = pwl.RiskSum([many.net_of(510, 20), stats.norm()], copulas.Gaussian(0.5))
    assert totals(total._whole_simulator(UNLIMITED), 999, (0,)).mean() == pytest.approx(496, abs=4)


def test_a_heavy_tail_has_no_standard_error():
    check = pwl.RiskSum([stats.lomax(1.5), stats.expon()], copulas.Clayton(1)).cross_check(
        0.9, 9999
    )
    notes = check.to_frame()["note"]
    assert check.agrees and "heavy" in notes["total", "TVaR"]
    assert not notes["total", "VaR"] and not notes["1", "TVaR"]
    assert "4 could not be checked" in repr(check)


def test_refusals():
    with pytest.raises(ValueError, match="30,000 years"):
        model().cross_check(0.999, 1000)
    with pytest.raises(ValueError, match="limit"):
        pwl.Compound(10**6, stats.expon()).cross_check(0.99)
    with pytest.raises(ValueError, match="joint cdf"):
        pwl.RiskSum.from_joint_cdf(lambda x: x.clip(0, 1).prod(axis=1), [0, 0]).cross_check(0.9)


def false_alarms(seeds, years):
    alarms = []
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pwl.AccuracyWarning)
            total = Builder(seed).model(1 + seed % 3)[0]
            p = (0.8123, 0.95017, 0.995013)[seed // 3 % 3]
            if hasattr(total, "cross_check"):
                alarms.append(not total.cross_check(p, years, random_state=seed).agrees)
    return alarms


def test_generated_models_agree():
    alarms = false_alarms(range(20), 20_000)
    assert len(alarms) > 5 and not any(alarms)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 600])
def test_false_alarms_are_rare(start):
    alarms = false_alarms(range(start, start + 600), 100_000)
    assert sum(alarms) < 0.01 * len(alarms)
