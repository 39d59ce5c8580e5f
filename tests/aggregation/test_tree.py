"""A model says what it is made of, and can be changed."""

import threading

import pytest
from pytest import approx
from scipy import stats

import pwl_numba as pwl
from pwl_numba import Compound, RiskSum, copulas, distortions
from pwl_numba.distributions.transforms.condition import Condition
from pwl_numba.reinsurance import ExcessOfLoss, Programme

FREE = copulas.Independence()


@pytest.fixture
def group():
    storm = Compound(stats.poisson(2), stats.expon(), attachment=1, limit=3)
    nonlife = RiskSum({"storm": storm, "fire": Compound(3, stats.gamma(2))}, copulas.Gumbel(2))
    others = RiskSum([stats.norm(), 5 - storm], FREE)
    return RiskSum({"nonlife": nonlife, "<b>": others}, FREE, rtol=1e-3, random_state=7)


def test_parts(group):
    assert list(group.leaves) == ["nonlife/storm", "nonlife/fire", "<b>/0", "<b>/1"]
    assert group.copula == FREE and isinstance(group.marginals["<b>"].marginals, tuple)
    storm = group.leaves["nonlife/storm"]
    assert storm.frequency.mean() == 2 and storm.severity.support() == (0, 3)
    assert Compound(storm.frequency, storm.severity).tvar(0.9) == storm.tvar(0.9)


def test_it_prints_as_a_tree(group):
    lines = repr(group).splitlines()
    assert lines[2].startswith("│  ├─ storm: Compound(a random number of claims, 2 on average")
    assert lines[3:6] == [
        "│  │  ├─ frequency: poisson(mu=2)",
        "│  │  └─ severity: 3 xs 1 of X",
        "│  │     └─ X: expon()",
    ]
    assert "fire: Compound(a fixed number of claims, 3," in lines[6]
    wide = RiskSum({f"<i>{k}": stats.expon() for k in range(100)}, FREE)
    assert repr(wide).endswith("and 70 more") and "<i>" not in wide._repr_html_()


def test_replace(group):
    changed = group.replace({"<b>/0": 10})
    assert changed.mean() == approx(group.mean() + 10) and changed != group
    assert changed.marginals["nonlife"] is group.marginals["nonlife"]
    assert changed.replace({"<b>/0": stats.norm()}) == group
    assert list(group.replace({"nonlife": 1}).leaves) == ["nonlife", "<b>/0", "<b>/1"]
    for risks, message in (({"storm": 1}, "no risk has"), ({"<b>": 1, "<b>/0": 2}, "inside")):
        with pytest.raises(ValueError, match=message):
            group.replace(risks)


def test_a_condition_with_an_upper_end_on_a_total():
    total = RiskSum([stats.gamma(1), stats.gamma(2)], FREE)._derived(Condition(1, 4))
    assert total.mean() == approx(stats.gamma(3).expect(lb=1, ub=4, conditional=True), rel=2e-4)


def test_a_long_chain_of_shifts_keeps_one_source():
    line = shifted = pwl.compress(pwl.examples.pareto(1000), quantile_accuracy=0.01)
    for _ in range(500):
        shifted = -1 * (shifted + 1)
    assert shifted._recipe[1] == (line,)


def test_two_threads_on_one_net_both_return():
    tower = Programme({"x": ExcessOfLoss(10, 15, reinstatements=[1])})
    net = tower.apply(Compound(stats.poisson(3), stats.lomax(2.5, scale=10), rtol=1e-3)).net
    found = []
    calls = lambda: found.append(net.sf(50)), lambda: found.append(net.to_pwl(0.01).sf(50))
    threads = [threading.Thread(target=call, daemon=True) for call in calls]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(120)
    assert len(found) == 2 and found[0] == approx(found[1], rel=0.05)


def test_moments_of_a_compound():
    assert Compound(stats.poisson(2), stats.expon()).moment(2) == approx(8)


class Root(distortions.Distortion):
    def __call__(self, s):
        return s**0.5


@pytest.mark.parametrize("own", [Root(), distortions.Distortion(lambda s: s**0.5)])
def test_a_distortion_from_its_function_alone(own):
    known = distortions.ProportionalHazard(0.5)
    for law in (stats.norm(), stats.lomax(2.2), stats.lomax(1.9), stats.t(5)):
        dist = pwl.as_distribution(law)
        assert dist.spectral(own) == approx(dist.spectral(known), rel=1e-6)
    with pytest.raises(ValueError, match="must rise"):
        distortions.Distortion(lambda s: 1 - s)


def test_allocate_takes_whatever_spectral_takes():
    total = RiskSum([stats.gamma(1), stats.gamma(3)], FREE, rtol=1e-3)
    joint = pwl.compress_joint({"a": [1, 2, 9, 4], "b": [3, 6, 27, 12]})
    for measure in ({0.5: 0.5, 0.9: 0.5}, lambda p: 2 * p, Root()):
        for found, whole in (
            (total.allocate(measure), total),
            (joint.allocate(measure), joint.total),
        ):
            price = whole.spectral(measure)
            assert found.shares == approx([price / 4, 3 * price / 4], rel=3e-3)
    with pytest.raises(ValueError, match="concave or convex"):
        joint.allocate(distortions.Distortion(lambda s: 3 * s**2 - 2 * s**3))


def test_a_model_equals_one_that_is_rebuilt_from_its_parts():
    year = pwl.Compound(stats.poisson(2), stats.norm(scale=2, loc=0))
    assert pwl.Compound(year.frequency, year.severity) == year
    assert pwl.Compound(stats.poisson(mu=2), stats.norm(0, 2)) == year
    total = pwl.RiskSum({"a": stats.expon(), "a/b": year}, pwl.copulas.Clayton(1))
    assert total.replace(total.leaves) == total
    programme = pwl.reinsurance.Programme({"x": pwl.reinsurance.QuotaShare(0.5)})
    assert programme.apply(year) == programme.apply(year) != programme.apply(total)
