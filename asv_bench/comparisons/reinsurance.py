"""Treaties and prices, beside gemact, aggregate and NumPy."""

import aggregate
import numpy as np
from benchmarks.common import extra_memory
from gemact import lossmodel
from scipy import stats

import pwl_numba as pwl
from comparisons.report import table
from comparisons.tools import duel
from pwl_numba.reinsurance import ExcessOfLoss, Programme

LAYERS = (10, 15), (25, 75), (100, 400)


def _premium(rtol=1e-4):
    claims = pwl.Compound(stats.poisson(0.5), stats.lomax(1.2, scale=100), rtol=rtol)
    year = Programme({"x": ExcessOfLoss(0, 100, reinstatements=[1])}).apply(claims)
    return year.ceded["x"].mean(), year.premium["x"]


def _gemact_premium():
    layer = lossmodel.Layer(cover=100, deductible=0, n_reinst=1, reinst_percentage=1)
    model = lossmodel.LossModel(
        frequency=lossmodel.Frequency(dist="poisson", par={"mu": 0.5}),
        severity=lossmodel.Severity(dist="pareto2", par={"scale": 100, "shape": 1.2}),
        policystructure=lossmodel.PolicyStructure(layers=layer),
        aggr_loss_dist_method="fft",
        sev_discr_method="massdispersal",
        n_aggr_dist_nodes=2**17,
    )
    return model.mean(), model.pure_premium_dist[0]


def _lognormal_claims(rtol):
    return pwl.Compound(stats.poisson(10), stats.lognorm(1.2, scale=10), rtol=rtol)


def _quantiles(rtol=1e-4):
    year = Programme({"x": ExcessOfLoss(50, 100)}).apply(_lognormal_claims(rtol))
    return [each.value_at_risk(0.995) for each in (year.gross, year.ceded["x"], year.net)]


def _aggregate(terms=""):
    return aggregate.build(f"agg A 10 claims sev 10 * lognorm 1.2 {terms} poisson")


def _aggregate_quantiles():
    parts = "", "occurrence ceded to 100 xs 50", "occurrence net of 100 xs 50"
    return [_aggregate(terms).q(0.995) for terms in parts]


def _price(rtol=1e-4):
    return [_lognormal_claims(rtol).spectral(pwl.distortions.Wang(0.3))]


def _aggregate_price():
    found = _aggregate()
    return [aggregate.Distortion("wang", 0.3).g(found.density_df.S.clip(0, 1)).sum() * found.bs]


def _tower(rtol=1e-3):
    cover = Programme({k: ExcessOfLoss(*LAYERS[k], reinstatements=[1]) for k in range(2)})
    claims = pwl.Compound(stats.poisson(3), stats.lomax(2.5, scale=10), rtol=rtol)
    return cover.apply(claims).net.risk(0.995)[:2]


def _with_numpy(period, loss, periods, layers=LAYERS):
    found = [np.bincount(period, loss, periods)]
    for attachment, limit in layers:
        total = np.bincount(period, np.clip(loss - attachment, 0, limit), periods)
        found.append(np.minimum(total, 2 * limit))
    return *found, found[0] - sum(found[1:])


def _simulated_tower(years=10**6):
    rng = np.random.default_rng(0)
    period = np.repeat(np.arange(years), rng.poisson(3, years))
    net = _with_numpy(period, 10 * rng.pareto(2.5, period.size), years, LAYERS[:2])[-1]
    tail = np.partition(net, years - years // 200 - 1)[-years // 200 - 1 :]
    return tail[0], tail[1:].mean()


def run(_):
    rows = []
    for task, ours, name, peer in (
        ("Ceded mean and premium with a reinstatement", _premium, "`gemact`", _gemact_premium),
        ("Gross, ceded and net VaR of a layer", _quantiles, "`aggregate`", _aggregate_quantiles),
        ("A compound's price by distortion", _price, "`aggregate`", _aggregate_price),
        ("Net VaR and TVaR of a tower", _tower, "10⁶ simulated years", _simulated_tower),
    ):
        duel(task, name, [(ours, peer)], rounds=3)
        errors = (float(np.abs(np.divide(f(), ours(3e-6)) - 1).max()) for f in (ours, peer))
        rows.append([task, name, *errors])
    table(
        "Treaties: relative errors, against `rtol=3e-6`",
        ["task", "peer", "ours", "the peer's"],
        rows,
    )
    rng, cases = np.random.default_rng(0), []
    cover = Programme(
        {k: ExcessOfLoss(*layer, reinstatements=[1]) for k, layer in enumerate(LAYERS)}
    )
    loss, shuffled = 10 * rng.pareto(2.5, 10**7), rng.integers(10**6, size=10**7)
    for period in (shuffled, np.sort(shuffled)):
        cases.append(
            (
                lambda p=period: cover.apply_to_events(p, loss, range(10**6)),
                lambda p=period: _with_numpy(p, loss, 10**6),
            )
        )
    times = duel("Three layers on 10⁷ events", "`clip` and `bincount`", cases, rounds=3)
    rows = [
        [order, 1000 * t[0], 1000 * t[2], *(extra_memory(call) / 1e6 for call in case)]
        for order, t, case in zip(("shuffled", "by period"), times, cases, strict=True)
    ]
    table(
        "Three layers on 10⁷ events in 10⁶ years",
        ["rows", "ms", "NumPy, ms", "extra MB", "NumPy, MB"],
        rows,
    )
