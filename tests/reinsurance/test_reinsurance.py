"""Treaties against reference values, and a model's cession against that of simulated events."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from pwl_numba.reinsurance import ExcessOfLoss, Programme, QuotaShare, StopLoss

TOWER = Programme(
    {
        "low": ExcessOfLoss(10, 15, reinstatements=[1]),
        "high": ExcessOfLoss(25, 75, reinstatements=[1]),
    }
)


def tower_claims(**options):
    return pwl.Compound(stats.poisson(3), stats.lomax(2.5, scale=10), **options)


@pytest.mark.parametrize(
    ("deductible", "prices", "mean", "premium"),
    [(0, [1], 31.93604, 24.97977), (100, [1, 1], 4.513061, 4.319350)],
)
def test_paid_reinstatements(deductible, prices, mean, premium):
    cover = Programme({"x": ExcessOfLoss(0, 100, 1, deductible, prices)})
    year = cover.apply(pwl.Compound(stats.poisson(0.5), stats.lomax(1.2, scale=100)))
    assert (year.ceded["x"].mean(), year.premium["x"]) == approx((mean, premium), rel=2e-6)
    assert year.net.mean() + mean == approx(250)


def test_three_classes_of_claims():
    rates = [0.7370107, 0.9236209, 1.2342213]
    claim = pwl.mixture([stats.lomax(a, scale=300) for a in (1.5, 1.3, 1.1)], rates)
    cover = Programme({"x": ExcessOfLoss(0, 700, reinstatements=[0] * 3)})
    assert cover.apply(pwl.Compound(stats.poisson(sum(rates)), claim)).premium["x"] == approx(
        894.88, rel=1e-5
    )


def test_the_tower():
    year = pickle.loads(pickle.dumps(TOWER.apply(tower_claims())))
    frame = year.to_frame()
    assert frame["mean"].tolist() == approx([20, 3.988, 2.508, 13.508], abs=0.006)
    assert dict(year.premium) == approx({"low": 3.219, "high": 2.427}, abs=0.004)
    assert frame.loc["net", "VaR"] == approx(56.33, abs=0.21)
    assert frame.loc["net", "TVaR"] == approx(132.8, abs=1.5)
    assert frame.loc["low", "attach"] == approx(1 - np.exp(-3 * 2**-2.5))
    assert year.net.cdf(0) == approx(np.exp(-3))
    assert "exhaust" in repr(year) and len(year.plot().lines) == 2
    both = pwl.RiskSum([year.net, year.ceded["high"]], pwl.copulas.Comonotone(), rtol=1e-3)
    assert both.tvar(0.99) == approx(year.net.tvar(0.99) + year.ceded["high"].tvar(0.99), rel=1e-3)


def test_a_net_with_few_outcomes_is_exact():
    claims = pwl.Compound(2, pwl.PiecewiseLinear.from_sample([3, 12, 40]))
    net = Programme({"x": ExcessOfLoss(10, 15, 1, 1, [])}).apply(claims).net
    truth = pwl.PiecewiseLinear.from_sample([6, 14, 14, 29, 29, 21, 37, 37, 65])
    assert net.cdf(np.arange(70)) == approx(truth.cdf(np.arange(70)), abs=1e-12)
    assert net.risk(0.7)[:2] == approx((37, truth.tvar(0.7)))


def slowly(stages, period, loss, periods):
    """Take the events one at a time."""
    found = {name: np.zeros(periods) for stage in stages for name in stage}
    seen = {name: np.zeros(periods) for name in found}
    for k, x in zip(period - 1, loss, strict=True):
        for stage in stages:
            paid = 0
            for name, t in stage.items():
                on_claims = isinstance(t, ExcessOfLoss)
                seen[name][k] += min(max(x - t.attachment, 0), t.limit) if on_claims else x
                due = seen[name][k]
                if on_claims:
                    due = min(max(due - t.aggregate_deductible, 0), t.aggregate_limit)
                elif isinstance(t, StopLoss):
                    due = min(max(due - t.attachment, 0), t.limit)
                paid, found[name][k] = paid + t.share * due - found[name][k], t.share * due
            x -= paid
    return found


def random_stage(rng, prefix, annual):
    start, stage = rng.choice([0, 2, 5]), {}
    for k in range(rng.integers(1, 4)):
        limit = (
            np.inf
            if k == 2 and rng.random() < 0.5
            else round(rng.uniform(1, 9), rng.choice([0, 9]))
        )
        terms = {}
        if annual and rng.random() < 0.8:
            terms = {"aggregate_deductible": rng.choice([0, 0, 1.5, 12])}
            terms["reinstatements"] = (
                [1] * rng.integers(3) if limit < np.inf and rng.random() < 0.8 else None
            )
        stage[f"{prefix}{k}"] = ExcessOfLoss(start, limit, rng.choice([1, 1, 0.6]), **terms)
        start += limit + rng.choice([0, 0, 2])
    return stage


@pytest.mark.parametrize("seed", range(12))
def test_events_against_a_loop(seed):
    rng = np.random.default_rng(seed)
    kinds = [random_stage(rng, p, True) for p in "ab"] + [
        {"q": QuotaShare(0.3)},
        {"s": StopLoss(9, 7, 0.9)},
    ]
    stages = list(rng.permutation(kinds)[: rng.integers(1, 5)])
    period, loss = rng.integers(1, 41, 200, np.int32), rng.lognormal(1.5, 1, 200) - 1
    found = Programme(*stages).apply_to_events(period, loss, 42)
    for name, values in slowly(stages, period, loss, 42).items():
        assert found[name] == approx(values, abs=1e-10)
    gross = found.pop("gross")
    assert gross == approx(np.bincount(period - 1, loss, 42)) and sum(found.values()) == approx(
        gross
    )


def test_events_in_any_form():
    rng = np.random.default_rng(0)
    period, loss = rng.integers(1, 1001, 300_000), rng.pareto(2.5, 300_000)
    found = TOWER.apply_to_events(period, loss, 1000)
    assert found["low"] == approx(np.bincount(period - 1, np.clip(loss - 10, 0, 15)).clip(0, 30))
    named = TOWER.apply_to_events(pd.Series(["b", "a", "b"]), [30, 12, 30], ["b", "c", "a"])
    assert named["net"].tolist() == [20, 0, 10]


@pytest.mark.parametrize(
    "seed", [k if 2 <= k < 10 else pytest.param(k, marks=pytest.mark.slow) for k in range(200)]
)
def test_a_model_against_its_simulation(seed):
    rng, years = np.random.default_rng(seed), 200_000
    rate = 10 ** rng.uniform(-0.5, 1.3)
    count = [stats.poisson(rate), stats.nbinom(4, 4 / (4 + rate)), stats.binom(30, rate / 30)][
        seed % 3
    ]
    claim = [
        stats.lomax(4, scale=12),
        stats.lognorm(1, scale=3),
        pwl.compress(np.round(rng.lognormal(1.2, 1, 500)), 0.01),
        stats.norm(5, 4),
        pwl.PiecewiseLinear.from_sample([1, 2.5, 7, 7, 20]),
    ][rng.integers(5)]
    before = [random_stage(rng, "a", False), {"first": QuotaShare(0.2)}]
    after = [{"q": QuotaShare(0.3)}, {"s": StopLoss(2 * rate, 3 * rate, 0.9)}]
    stages = [s for s in before if rng.random() < 0.3] + [random_stage(rng, "b", True)]
    cover = Programme(*stages, *(s for s in after if rng.random() < 0.4))
    year = cover.apply(pwl.Compound(count, claim, rtol=1e-3))
    period = np.repeat(np.arange(1, years + 1), count.rvs(years, random_state=rng))
    events = cover.apply_to_events(period, claim.rvs(period.size, random_state=rng), years)
    for name, dist in {**year.ceded, "net": year.net}.items():
        values = events[name]
        assert dist.mean() == approx(
            values.mean(), rel=1e-3, abs=4.5 * values.std() / years**0.5 + 1e-3
        )
    var, tvar, *_ = year.net.risk(0.95)
    excess, slack = np.maximum(values - var, 0) / 0.05, 1e-3 * max(abs(var), values.std(), 1)
    assert np.mean(values < var - slack) - 0.002 < 0.95 < np.mean(values <= var + slack) + 0.002
    assert tvar == approx(var + excess.mean(), abs=4.5 * excess.std() / years**0.5 + slack)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Programme({"a": ExcessOfLoss(0, 10), "b": ExcessOfLoss(5, 10, 0.1)}),
            "'a', 'b' overlap",
        ),
        (lambda: Programme({"a": ExcessOfLoss(5, 10), "b": QuotaShare(0.1)}), "overlap"),
        (lambda: Programme({"a": ExcessOfLoss(5, 10), "b": StopLoss(99, 1)}), "overlap"),
        (lambda: Programme({"net": QuotaShare(0.1)}), "named 'net'"),
        (lambda: Programme({"a": QuotaShare(0.1)}, {"a": QuotaShare(0.1)}), "two treaties"),
        (lambda: Programme(QuotaShare(0.1)), "map names"),
        (lambda: QuotaShare(30), "pass 0.3"),
        (lambda: ExcessOfLoss(1, 2, reinstatements=2), "price of each"),
        (lambda: ExcessOfLoss(1, np.inf, reinstatements=[1]), "unlimited"),
        (lambda: StopLoss(-1, 2), "attachment"),
        (lambda: TOWER.apply(stats.expon()), "needs a Compound"),
        (lambda: TOWER.apply_to_events([1, 5], [1, 1], 3), "span"),
        (lambda: TOWER.apply_to_events([1], [np.nan], 3), "NaN"),
        (
            lambda: Programme(*TOWER.stages, {"x": ExcessOfLoss(1, 2)}).apply(tower_claims()).net,
            "annual terms",
        ),
        (
            lambda: TOWER.apply(pwl.Compound(stats.poisson(1e5), stats.expon(scale=9))).net.sf(7e5),
            "which is the limit",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_limit_that_is_never_reached_gives_no_warning():
    claims = pwl.Compound(stats.poisson(0.3), stats.lognorm(1, scale=3), rtol=1e-3)
    cover = Programme({"x": ExcessOfLoss(10, 15, reinstatements=[1] * 7)}).apply(claims)
    row = cover.to_frame().loc["x"]
    assert row["exhaust"] == 0
    assert row["attach"] == approx(1 - np.exp(-0.3 * stats.lognorm(1, scale=3).sf(10)), rel=1e-3)
    remote = Programme({"x": ExcessOfLoss(10, 1, aggregate_deductible=12)}).apply(claims)
    assert 0 <= remote.premium["x"] < 1e-9


def some_events(size=20_000):
    rng = np.random.default_rng(0)
    return rng.integers(1, 8001, size), rng.lognormal(3, 1.5, size), 8000


@pytest.mark.parametrize(
    "stages",
    [
        [{"stop": StopLoss(60.1, np.inf)}],
        [
            {
                "a": StopLoss(60.1, 10.2),
                "b": StopLoss(70.3, np.inf, 0.7),
                "c": StopLoss(70.3, np.inf, 0.3),
            }
        ],
        [{"layer": ExcessOfLoss(30.3, 17.7, 0.9)}, {"stop": StopLoss(60.1, np.inf)}],
        [{"stop": StopLoss(60.1, np.inf)}, {"layer": ExcessOfLoss(100, 10)}],
        [{"all": ExcessOfLoss(0, np.inf, aggregate_deductible=60.1)}],
    ],
)
def test_a_net_never_passes_its_retention(stages):
    net = Programme(*stages).apply_to_events(*some_events())["net"]
    assert net.max() == 60.1 and not np.any((net > 60.1 - 1e-9) & (net < 60.1))


@pytest.mark.parametrize(
    "stages",
    [
        [
            {
                "a": ExcessOfLoss(0, 10.1),
                "b": ExcessOfLoss(10.1, 20.2),
                "c": ExcessOfLoss(30.3, np.inf),
            }
        ],
        [{"a": QuotaShare(0.7), "b": QuotaShare(0.2), "c": QuotaShare(0.1)}],
        [{"a": QuotaShare(0.3), "b": ExcessOfLoss(0, np.inf, 0.7)}],
        [{"a": ExcessOfLoss(5.5, 9.1, reinstatements=[])}, {"b": ExcessOfLoss(0, np.inf)}],
    ],
)
def test_layers_that_cede_everything_leave_exactly_nothing(stages):
    assert not Programme(*stages).apply_to_events(*some_events())["net"].any()


def test_claims_above_a_retention_keep_just_that():
    period, loss, count = some_events()
    years = Programme({"x": ExcessOfLoss(0.7, np.inf)}).apply_to_events(period, loss, count)
    assert years["net"] == approx(pwl.period_losses(period, np.minimum(loss, 0.7), count), 1e-15)
    assert np.array_equal(years["net"][years["x"] == 0], years["gross"][years["x"] == 0])


def test_messages_about_shares_and_prices():
    with pytest.warns(pwl.InputWarning, match="percentage.*100% pass 1"):
        ExcessOfLoss(10, 10, reinstatements=[100])
    with pytest.raises(ValueError, match=r"cede 1\.00002 times"):
        Programme({name: QuotaShare(0.33334) for name in "abc"})
    with pytest.raises(ValueError, match=r"not 1\.0000001"):
        QuotaShare(1.0000001)


def test_a_claim_that_is_at_the_end_of_a_layer_on_paper():
    def paid(treaty, claim):
        return Programme({"x": treaty}).apply_to_events([1], [claim], 1)["x"][0]

    assert paid(ExcessOfLoss(3.3, np.inf, 1, 5.5), 8.8) == 0 == paid(StopLoss(3.3, 1), 1.1 + 2.2)
    assert paid(ExcessOfLoss(1.1, 2.2), 3.3) == 2.2
