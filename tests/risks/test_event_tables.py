"""Tables of events with rates, against sums of SciPy's incomplete beta function."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import special, stats

import pwl_numba as pwl
from pwl_numba import Compound
from pwl_numba.cli import main
from tests import data

THREE = 1.6 / 3, [100, 200, 1100], [100, 150, 600], 2500


@settings(max_examples=30)
@given(
    st.integers(0, 99), st.sampled_from([1, 3, 200]), st.sampled_from([(-2, 0), (-1, 2), (1, 5.5)])
)
def test_the_mixture_of_betas(seed, size, powers):
    rng = np.random.default_rng(seed)
    (a, b), exposure = 10 ** rng.uniform(*powers, (2, size)), 10 ** rng.uniform(-3, 9, size)
    rate, mean = rng.dirichlet(np.ones(size)), exposure * a / (a + b)
    sd = exposure * np.sqrt(a * b / (a + b + 1)) / (a + b)
    loss = pwl.EventLoss(rate, mean, sd, exposure)
    x = np.concatenate(
        [each[:5] for each in (mean, mean / 1e3, (mean + exposure) / 2, mean + sd / 9)]
    )
    u = np.minimum(x[:, None] / exposure, 1)
    sf = special.betaincc(a, b, u) @ rate
    excess = special.betaincc(a + 1, b, u) @ (rate * mean) - x * sf
    assert loss.sf(x) == approx(sf, rel=1e-6, abs=1e-14)
    assert loss.stop_loss(x) == approx(excess, rel=1e-6, abs=1e-12 * exposure.max())
    inner = (sf > 1e-9) & (sf < 1 - 1e-9)
    assert loss.sf(loss.isf(sf[inner])) == approx(sf[inner], rel=1e-6)
    assert 0.3 * loss.tvar(0.3, "lower") + 0.7 * loss.tvar(0.3) == approx(rate @ mean)


def test_published_values():
    year, certain = Compound.from_events(*THREE), Compound.from_events(*THREE[:2])
    ceded = [
        Compound(each.frequency, each.severity, attachment=1000, limit=1000)
        for each in (year, certain)
    ]
    assert [each.mean() for each in ceded] == approx([154.2144, 53.33333])
    assert year.largest_claim.return_level([10, 100]) == approx([1683.547, 2282.78])


def test_the_storms_and_the_hurricanes():
    storms = Compound.from_events(*pd.read_csv(data.path("storm_events.csv")).to_numpy().T)
    found = storms.mean(), storms.std(), storms.ppf(0.995), storms.largest_claim.return_level(200)
    assert found == approx((56.90556, 232.3777, 1295.759, 1249.684))
    table = pd.read_csv(data.path("us_hurricane_events.csv.gz"), sep=";")
    year = Compound.from_events(table["Rate"], table["Loss"])
    assert (year.mean(), year.std()) == approx((6_309_377, 5_116_658))
    assert year.return_level([100, 250]) == approx([23.762e6, 27.541e6], 1e-4)
    assert year.largest_claim.return_level([100, 250]) == approx([16.1443e6, 16.2e6], 1e-5)


def test_certain_capped_and_idle_events():
    year = Compound.from_events([1, 2, 0, 1], [5, 1, 3, 0], [0, 9, 1, 0], [5, 4, 9, 0], cap_sd=True)
    assert year.mean() == approx(7) and year.var() == approx(25 + 0.5 * 16)
    assert year.cdf([0, 4]) == approx(math.exp(-1.5) * np.array([1, 1.5]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, -1], [1, 1]), "rate is negative in row 1"),
        (([1, 1], [1, 9], 0, 5), r"mean is above exposure in row 1.*mean 9, exposure 5"),
        (([1, 1], [1, 1], [1, 2], 5), "too large for a beta variable in row 1.*cap_sd"),
        (([1, 1], [1, 1], [1, 1]), "sd needs exposure"),
        (([1, 1], [1, 1, 1]), "rate has 2 rows"),
        (([], []), "positive rate"),
        ((np.zeros(10**6 + 1), 1), "limit is 1,000,000"),
    ],
)
def test_bad_tables(arguments, message):
    with pytest.raises(ValueError, match=message):
        Compound.from_events(*arguments)


COUNTS = stats.poisson(0.01), stats.poisson(1e4), stats.nbinom(2, 0.3), stats.randint(0, 4)


@pytest.mark.parametrize("count", COUNTS, ids=lambda count: count.dist.name)
@pytest.mark.parametrize("claim", [stats.lomax(2.5), stats.norm(1), stats.poisson(3)])
def test_the_largest_claim(count, claim):
    n = np.arange(count.isf(1e-15) + 30)[1:]
    n = n[count.pmf(n) > 1e-18]
    largest = Compound(count, claim).largest_claim

    def sf(x):
        with np.errstate(divide="ignore"):
            return -np.expm1(np.outer(np.log1p(-claim.sf(x)), n)) @ count.pmf(n) + count.pmf(0) * (
                x < 0
            )

    x = np.append(claim.isf([0.9, 0.1, 1e-4, 1e-9, 1e-14]), -0.5)
    assert largest.sf(x) == approx(sf(x), rel=1e-8, abs=0)
    var = largest.value_at_risk(0.999)
    assert sf(np.array([var - 1e-6])) > 1e-3 >= sf(np.array([var + 1e-6]))
    steps = var + (
        np.arange(60.0) if claim.dist.name == "poisson" else np.sinh(np.arange(4000) / 200)
    )
    area = sf((steps[1:] + steps[:-1]) / 2) @ np.diff(steps)
    assert largest.tvar(0.999) == approx(var + 1000 * area, rel=1e-4)


def melt(path):
    rows = ["EventId,SummaryId,SampleType,EventRate,ChanceOfLoss,MeanLoss,SDLoss,MaxLoss"]
    for k, (mean, sd) in enumerate(zip(*THREE[1:3], strict=True)):
        rows += [f"{k},1,{kind},{1.6 / 3},1,{mean},{sd * (kind - 1)},2500" for kind in (1, 2)]
    path.write_text("\n".join(rows))
    return str(path)


def test_the_command_line_reports_both_curves(tmp_path, capsys):
    flags = ["--json", "--return-period", "100", "-o", str(tmp_path / "model.json")]
    assert main(["events", melt(tmp_path / "melt.csv"), *flags]) == 0
    found, year = json.loads(capsys.readouterr().out), Compound.from_events(*THREE)
    assert found["SampleType=1"]["occurrence"] == [1100]
    assert found["SampleType=2"]["occurrence"] == approx([2282.78])
    assert found["SampleType=2"]["aggregate"] == approx([year.return_level(100)])
    assert pwl.load(tmp_path / "model.json")["SampleType=2"] == year


@pytest.mark.parametrize(
    ("text", "flags", "status", "expected"),
    [
        ("RATE;PERSPVALUE;STDDEVI;STDDEVC;EXPVALUE\n0,25;8;2;4;90\n", [], 0, "deviation 5\n"),
        ("a,b\n0.25,8\n", ["--rate", "a", "--mean", "2"], 0, "deviation 4\n"),
        ("a,mean\n0.25,8\n", [], 2, "with --rate"),
        ("rate,mean,sd\n1,8,2\n", [], 2, "with --exposure"),
        ("rate,mean,sd,exposure\n1,8,9,10\n", [], 2, "--cap-sd"),
        ("rate,mean,sd,exposure\n1,1,9,4\n", ["--cap-sd"], 0, "deviation 2\n"),
        ("event,rate,mean,peril\n7,1,8,a\n7,1,2,b\n", [], 2, "event 7 has 2 rows"),
        ("event,rate,mean,peril\n7,1,8,a\n7,1,2,b\n", ["--by", "peril"], 0, "peril=b: 1 events"),
    ],
)
def test_the_command_line_finds_the_columns(text, flags, status, expected, tmp_path, capsys):
    (tmp_path / "events.csv").write_text(text)
    assert main(["events", str(tmp_path / "events.csv"), *flags]) == status
    assert expected in "".join(capsys.readouterr())
