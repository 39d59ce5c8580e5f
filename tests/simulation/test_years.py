"""Simulated years against exact laws, and against a plain simulation in NumPy."""

import pickle
import threading

import distributed
import numba
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import pwl_numba as pwl
from pwl_numba import copulas
from pwl_numba.core import threads
from pwl_numba.reinsurance import ExcessOfLoss, Programme, StopLoss
from pwl_numba.simulation import normal, scores, streams, tables
from tests import group

YEARS = 100_000
CORR = [[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]]
COPULAS = [
    copulas.Independence(),
    copulas.Comonotone(),
    copulas.Gaussian(CORR),
    copulas.Gaussian(np.ones((3, 3))),
    copulas.StudentT(CORR, 3),
    copulas.StudentT(0.3, 0.7),
    copulas.Clayton(2),
    copulas.Gumbel(1.7),
    copulas.Frank(4),
    copulas.Joe(2),
    copulas.AliMikhailHaq(0.6),
    copulas.Survival(copulas.Clayton(2)),
]


def is_frequency(events, probability):
    """Tell whether events happen as often as they should, within 4.5 standard errors."""
    spread = np.sqrt(probability * (1 - probability) / events.size)
    return abs(events.mean() - probability) <= 4.5 * spread + 1e-9


def tree():
    claims = pwl.Compound(stats.poisson(2), stats.expon())
    inner = pwl.RiskSum({"a": claims, "b": stats.gamma(2)}, copulas.Gumbel(2))
    return pwl.RiskSum({"inner": inner, "c": stats.norm()}, copulas.Clayton(3))


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
def test_years_have_the_marginals_and_the_copula(copula):
    risks = [stats.lognorm(1), stats.t(3), stats.uniform(2, 3)]
    years = pwl.RiskSum(risks, copula).simulate(YEARS, 1)
    levels = np.column_stack([r.cdf(x) for r, x in zip(risks, years.values(), strict=True)])
    for corner in ([0.3, 1, 1], [1, 0.999, 1], [0.5, 0.5, 0.5], [0.05, 0.05, 1], [0.95, 1, 0.95]):
        assert is_frequency((levels <= corner).all(axis=1), copula.cdf(corner))
    assert abs(np.corrcoef(levels[1:, 0], levels[:-1, 0])[0, 1]) < 0.015


@pytest.mark.parametrize("df", [np.inf, 4, 0.8])
@pytest.mark.parametrize("law", [stats.lomax(1.2), stats.norm(5, 2), stats.beta(0.3, 0.4)])
def test_a_looked_up_value_is_the_quantile(law, df):
    q = 0.1 ** np.linspace(0.31, 12, 500)
    t = -special.ndtri(q) if df == np.inf else stats.t.isf(q, df)
    own = tables.tabulate([pwl.as_distribution(law)._marginal("x")], df, scores.ACCURACY)[0]
    found = tables.look_up(own, np.append(t, -t)[:, None])[:, 0]
    assert found == approx(np.append(law.isf(q), law.ppf(q)), rel=2e-6, abs=2e-6)


def test_the_normal_quantile():
    p = np.append(0.1 ** np.linspace(0.3, 25, 99), np.linspace(0.01, 0.99, 99))
    quantile = numba.njit(lambda table, p: normal.normal_quantile(table, p))
    found = [quantile(normal.normal_table(), each) for each in p]
    assert found == approx(special.ndtri(p), abs=3e-8)


@pytest.mark.parametrize("copula", [copulas.StudentT(0.5, 4), copulas.Gumbel(2)], ids=repr)
def test_atoms_stay_exact(copula):
    lumpy = pwl.PiecewiseLinear.from_sample([0.1, 0.7, 1e9 / 3], weights=[90, 9, 1])
    capped = pwl.as_distribution(stats.expon()).layer(1, 0.3)
    years = pwl.RiskSum([lumpy, capped, stats.poisson(1e6)], copula).simulate(YEARS, 0)
    assert set(years["0"]) == {0.1, 0.7, 1e9 / 3} and is_frequency(years["0"] == 0.7, 0.09)
    assert is_frequency(years["1"] == 0, 1 - np.exp(-1))
    assert is_frequency(years["1"] == 0.3, np.exp(-1.3))
    assert not (years["2"] % 1).any()


def test_a_tree_joins_the_totals_of_its_nodes():
    model = tree()
    years = model.simulate(YEARS, 2)
    assert list(years) == ["inner/a", "inner/b", "c"]
    a, b, c = years.values()
    assert stats.kendalltau(a + b, c).statistic == approx(0.6, abs=0.01)
    assert is_frequency((a == 0) & (b <= 1), copulas.Gumbel(2).cdf([np.exp(-2), 1 - 2 / np.e]))
    assert model.rvs(YEARS, 2) == approx(a + b + c)


def test_a_few_years_have_the_law_of_many():
    """Reordering only the years that are returned would weaken the dependence."""
    part = pwl.Compound(2, stats.uniform())
    model = pwl.RiskSum([part, part], copulas.Comonotone())
    for seed in range(3):
        first, second = model.simulate(2, seed).values()
        assert first == approx(second, abs=0.03)


def test_a_loss_and_its_own_recovery_cancel():
    loss = pwl.Compound(stats.poisson(3), stats.lognorm(1, scale=2))
    net = pwl.RiskSum([loss, -loss.layer(10)], copulas.Countermonotone())
    assert net.rvs(YEARS, 0).max() == approx(10, rel=1e-4)


def test_a_seed_gives_the_same_years_on_any_number_of_threads(monkeypatch):
    model, found = tree(), []
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        found.append(np.array(list(model.simulate(600_000, 5).values())))
        model = pickle.loads(pickle.dumps(model))
    assert np.array_equal(*found)
    assert np.unique(found[0][2]).size == 600_000  # no chunk repeats another


def test_the_group_has_its_means_and_shares():
    years = group.build().simulate(10**6, 0)
    values = np.array(list(years.values()))
    tail = values[:, np.argsort(values.sum(axis=0))[-5000:]]
    for sample, expected, slack in ((values, group.MEANS, 0), (tail, group.TVAR_SHARES, 2)):
        errors = sample.std(axis=1) / np.sqrt(sample.shape[1]) + slack
        assert (np.abs(sample.mean(axis=1) - expected) < 4 * errors).all()


def test_events():
    year = pwl.Compound(stats.nbinom(2, 0.5), stats.expon(), attachment=0, limit=2)
    period, loss = year.simulate_events(YEARS, 0)
    counts = np.bincount(period, minlength=YEARS + 1)
    assert counts[0] == 0 and is_frequency(counts[1:] == 0, 0.25)
    assert is_frequency(loss == 2, np.exp(-2))
    assert is_frequency(pwl.period_losses(period, loss, YEARS) > 5, year.sf(5))


def test_a_cession_has_the_same_years_on_every_side():
    layer = ExcessOfLoss(2, 3, aggregate_deductible=1, reinstatements=[1])
    cession = Programme({"layer": layer}, {"stop": StopLoss(9, 5)}).apply(
        pwl.Compound(stats.poisson(3), stats.expon(scale=2))
    )
    years = cession.simulate(YEARS, 0)
    assert years["gross"] == approx(years["layer"] + years["stop"] + years["net"])
    assert is_frequency(years["layer"] == 6, cession.ceded["layer"].sf(6 - 1e-9))
    assert is_frequency(years["net"] > 6, cession.net.sf(6))


def test_a_programme_that_depends_on_the_order_of_claims_is_simulated():
    """The first claim uses up the first layer, which leaves 2 of it and all of the other."""
    first, second = ExcessOfLoss(2, 100, aggregate_limit=3), ExcessOfLoss(4, 100)
    claim = pwl.PiecewiseLinear.from_sample([5, 9])
    cession = Programme({"first": first}, {"second": second}).apply(pwl.Compound(2, claim))
    with pytest.raises(ValueError, match="simulate"):
        cession.net.mean()
    paid = cession.simulate(YEARS, 0)["second"]
    assert all(is_frequency(paid == amount, 0.25) for amount in (1, 5, 3, 7))


def test_lazy_years_can_be_computed_twice_on_a_cluster(tmp_path):
    frame = tree().simulate(250_000, 0, chunks=100_000)
    assert frame.npartitions == 3 and list(frame) == ["inner/a", "inner/b", "c"]
    here = frame.compute(scheduler="synchronous")
    assert here.index.equals(pd.RangeIndex(250_000)) and here["c"].is_unique
    options = {
        "n_workers": 1,
        "processes": False,
        "dashboard_address": None,
        "local_directory": tmp_path,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster):
        joint = pwl.compress_joint(frame)
    assert joint.total.tvar(0.99) == approx(here.sum(axis=1).nlargest(2500).mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tree().simulate(10**12), "pass chunks"),
        (lambda: tree().rvs(10**12), "chunks"),
        (lambda: tree().simulate(10**12, chunks=10**12), "fewer years as chunks"),
        (lambda: tree().simulate(10**12, chunks=10), "partitions"),
        (lambda: tree().simulate(0), "years"),
        (lambda: tree().simulate(9, chunks=-1), "chunks"),
        (lambda: pwl.Compound(10**6, stats.expon()).simulate_events(10**7), "memory"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_progress_reaches_the_end_and_an_interrupt_stops_every_thread():
    model, seen = pwl.RiskSum([stats.norm()] * 2, copulas.Gaussian(0.5)), []
    model.simulate(YEARS, progress=lambda done, years: seen.append((done, years)))
    assert len(seen) > 1 and seen == sorted(seen) and seen[-1] == (YEARS, YEARS)
    started = []

    def work(chunk, stream):
        started.append(chunk)
        if not chunk.start:
            raise KeyboardInterrupt
        assert stream.stopped.wait(60)
        stream.check()

    with pytest.raises(KeyboardInterrupt):
        streams.run(work, streams.chunks_of(10**4, 1, (0,)))
    assert len(started) < 100 + threading.active_count()
