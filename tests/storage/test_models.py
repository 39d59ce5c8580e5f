"""A whole model is stored as readable JSON, and gives the same bits when it is loaded."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pwl_numba as pwl
from pwl_numba import Compound, RiskSum, copulas, distortions
from pwl_numba.cli import main
from pwl_numba.reinsurance import ExcessOfLoss, Programme, QuotaShare, StopLoss

A, FREE = pwl.as_distribution, copulas.Independence()
CORR = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]], list("abc"), list("abc"))
NORMAL = stats.Normal(mu=2, sigma=0.7)


def line():
    return pwl.compress(pwl.examples.pareto(2000), quantile_accuracy=0.05)


def year():
    return Compound(stats.nbinom(3, 0.6), stats.lomax(3, scale=5), limit=40, rtol=1e-3)


def cover():
    layer = ExcessOfLoss(4, 10, 0.8, 1, [1])
    return Programme({"low": layer}, {7: QuotaShare(0.2)}, {"stop": StopLoss(20, np.inf)})


MODELS = {
    "classic": lambda: A(stats.lognorm(0.5, 2, scale=3)),
    "count": lambda: A(stats.poisson(mu=3, loc=1)),
    "histogram": lambda: A(stats.rv_histogram(([1, 2], [0, 1, 3]), density=False)),
    "listed": lambda: A(stats.rv_discrete(values=([1, 4, 9], [0.2, 0.3, 0.5]))),
    "newer": lambda: A(stats.truncate(2 * stats.exp(NORMAL) + 1, lb=10)),
    "newer mixture": lambda: A(stats.Mixture([stats.Normal(), abs(NORMAL)], weights=[0.3, 0.7])),
    "made": lambda: A(stats.make_distribution(stats.gamma)(a=2)),
    "transforms": lambda: 5 - pwl.mixture([0, A(stats.expon()).net_of(1, 2).given_above(0.5)]),
    "density": lambda: 2 * pwl.HermiteDensity.fit(pwl.examples.lognormal(300), degree=8),
    "table": lambda: A(stats.lomax(2.2, scale=100)).to_pwl(),
    "compound": year,
    "fixed": lambda: Compound(3, line(), rtol=1e-3),
    "layer": lambda: year().layer(5, 20),
    "net": lambda: cover().apply(year()).net,
    "sampled": lambda: RiskSum(
        {"c": stats.gamma(2), "a": stats.t(5), "b": 7},
        copulas.Survival(copulas.StudentT(CORR, 4)),
        rtol=1e-2,
        random_state=np.random.default_rng(5),
    ),
    "tree": lambda: RiskSum([RiskSum([year(), line()], FREE, rtol=1e-2), -year()], FREE, rtol=1e-2),
}


def reloaded(item, folder, **options):
    pwl.save(folder / "model.json", item, **options)
    return pwl.load(folder / "model.json")


def bits(dist):
    return [dist.mean(), *dist.risk(0.95), dist.cdf(3.0), dist.std(), *dist.rvs(3, 0)]


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_gives_the_same_bits(name, tmp_path):
    model = MODELS[name]()
    loaded, text = reloaded(model, tmp_path), (tmp_path / "model.json").read_text()
    assert loaded == model and hash(loaded) == hash(model)
    assert repr(loaded) == repr(model) and bits(loaded) == bits(model)
    assert json.loads(text)["package_version"] == pwl.__version__
    reloaded(loaded, tmp_path)
    assert (tmp_path / "model.json").read_text() == text
    assert all(
        model != other()
        for key, other in MODELS.items()
        if key in ("count", "fixed") and key != name
    )


def test_copulas_programmes_and_cessions(tmp_path):
    stored = {"t": copulas.StudentT(CORR, 4), 2: copulas.Frank(-3), "cover": cover()}
    loaded = reloaded(stored | {"year": (cession := cover().apply(year()))}, tmp_path)
    assert loaded.pop("year").premium["low"] == cession.premium["low"]
    assert loaded == stored and loaded["t"].labels == tuple("abc")


def test_a_table_keeps_its_price_and_a_layer_its_bound_on_var(tmp_path):
    price = reloaded(MODELS["table"](), tmp_path).spectral(distortions.ProportionalHazard(0.5))
    assert price == pytest.approx(1000, rel=1e-6)
    total = RiskSum([line().layer(1, 5), stats.expon()], FREE, rtol=1e-2)
    assert reloaded(total, tmp_path).bounds.value_at_risk(0.9) == total.bounds.value_at_risk(0.9)


def test_a_part_that_is_used_twice_is_stored_once(tmp_path):
    law, claims = stats.gamma(2), line()
    loaded = reloaded(RiskSum([law, claims, claims, Compound(2, law)], FREE), tmp_path)
    types = [part["type"] for part in json.loads((tmp_path / "model.json").read_text())["parts"]]
    assert types == ["SciPy", "piecewise_linear", "Compound", "Independence", "RiskSum"]
    assert loaded.marginals[1] is loaded.marginals[2]


def test_your_own_class_is_refused_with_a_remedy_that_works(tmp_path):
    class Own(stats.rv_continuous):
        def _cdf(self, x):
            return x**2

    own = Own(a=0, b=1, name="norm")
    for model in (
        RiskSum([own, 1], FREE),
        RiskSum.from_joint_cdf(lambda x: x.clip(0, 1).prod(1), [0, 0]),
    ):
        with pytest.raises(TypeError, match=r"cannot be saved.*to_pwl"):
            pwl.save(tmp_path / "model.json", model)
    assert reloaded(RiskSum([A(own).to_pwl(), 1], FREE), tmp_path).mean() == pytest.approx(
        5 / 3, 1e-3
    )


def doubled(count, copies):
    step = ["mix", [1] * copies]
    parts = [
        {"type": "Transformed", "step": step, "parts": [{"part": k}] * copies} for k in range(count)
    ]
    return [{"type": "piecewise_linear", "x": [0, 1], "y": [0, 1]}, *parts]


def scipy_part(name, **arguments):
    return {
        "type": "SciPy",
        "name": name,
        "arguments": {"names": list(arguments), "values": list(arguments.values())},
    }


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (doubled(100, 1), "deeper than the limit"),
        (doubled(40, 2), "limit of 100,000"),
        ([{"type": "Survival", "copula": {"part": 0}}], "come before"),
        ([{"type": "os.system"}], "not known"),
        ([{"type": "Distribution"}], "abstract"),
        ([scipy_part("monte_carlo_test")], "no distribution named"),
        ([scipy_part("norm")], "must name a part"),
        ([scipy_part("truncate")], "damaged"),
        ([{"type": "Gumbel", "theta": 0.5}], "theta"),
        ([{"type": "Gumbel", "theta": {"code": "1"}}], "neither"),
        ([{"type": "Transformed", "step": ["cube"], "parts": []}], "not one of"),
        ([{"type": "Transformed", "step": ["line", 0, 1], "parts": [3]}], "must be distributions"),
        (
            [{"type": "Transformed", "step": ["ramp", [0], [0], [1, -1]], "parts": []}],
            "never falls",
        ),
        ([{"type": "RiskSum"}], "damaged"),
    ],
)
def test_damaged_and_oversized_files(parts, message, tmp_path):
    document = {
        "format": "pwl_numba",
        "version": 4,
        "model": {"part": len(parts) - 1},
        "parts": parts,
    }
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=message):
        pwl.load(tmp_path / "model.json")


def test_show_and_verify(tmp_path, capsys):
    path = tmp_path / "model.json"
    total = RiskSum({"fire": year(), "motor": stats.gamma(2)}, FREE, rtol=1e-3)
    pwl.save(path, total)
    assert main(["verify", str(path)]) == 2 and "levels=" in capsys.readouterr().err
    pwl.save(path, {"all": total, "wild": A(stats.lomax(0.5))}, levels=[0.9, 0.995])
    assert main(["show", str(path)]) == main(["verify", str(path)]) == 0
    assert "└─ motor: gamma(a=2)" in capsys.readouterr().out
    document = json.loads(path.read_text())
    assert document["figures"][0]["tvar"][1] == pytest.approx(total.tvar(0.995), rel=1e-3)
    document["figures"][0]["tvar"][1] *= 1.01
    document["figures"][0]["tvar_error"][1] = 1e9
    path.write_text(json.dumps(document))
    assert main(["verify", str(path)]) == 1 and "BREACH: TVaR at 0.995" in capsys.readouterr().out
    del document["figures"][0]
    path.write_text(json.dumps(document))
    assert main(["verify", str(path)]) == 1 and "no figures for it" in capsys.readouterr().out


def test_a_law_of_scipys_is_stored_as_a_distribution(tmp_path):
    assert reloaded({"claim": stats.gamma(2)}, tmp_path) == {"claim": A(stats.gamma(2))}
