"""Cross every kind of model with every question, to a depth of three."""

import warnings

import numpy as np
import pytest

import pwl_numba as pwl
from tests.aggregation.random_models import Builder, questions, random_tree

RTOL = 1e-4
ONCE_WRONG = 352, 419, 725, 1145, 1223, 1413, 3392, 4710  # rare ties, and lumpy tables


def outcome(seed, count=3):
    """Return the error of each silent answer over its tolerance, and whether any answer warned."""
    builder, misses = Builder(seed), {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", pwl.AccuracyWarning)
        model, twin = builder.model(1 + seed % 3)
        asked = list(questions(builder, twin))
        for k in builder.random.permutation(len(asked))[:count]:
            (name, ask, exact, least), before = asked[k], len(caught)
            miss = abs(ask(model) - exact) / max(abs(exact), least) / RTOL
            if len(caught) == before:
                misses[name] = miss
    return misses, bool(caught)


def check(seeds):
    outcomes = {seed: outcome(seed) for seed in seeds}
    misses = {(s, name): x for s, (own, _) in outcomes.items() for name, x in own.items()}
    assert not {case: miss for case, miss in misses.items() if not miss <= 3}
    assert np.mean(np.array(list(misses.values())) <= 1) >= 0.95
    assert np.mean([warned for _, warned in outcomes.values()]) < 0.03


def test_a_hundred_models():
    check([*range(92), *ONCE_WRONG])


@pytest.mark.slow
@pytest.mark.parametrize("start", range(0, 5000, 500))
def test_five_thousand_models(start):
    check(range(start, start + 500))


def misses_of_shares(seed, years=300_000):
    """Return how far the leaves' shares lie from simulated ones, over what their errors allow."""
    builder = Builder(seed)
    tree = random_tree(builder, 2 + seed % 2)
    p, measure = builder.pick([0.8123, 0.95017]), builder.pick(["tvar", "var"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pwl.AccuracyWarning)
        found = tree.allocate(p, measure=measure, leaves=True)
    values = np.array(list(tree.simulate(years, seed).values()))
    totals, unit = values.sum(axis=0), builder.amount(1)
    gaps = np.rint((totals - tree.value_at_risk(p)) / unit)
    weights = (gaps == 0) / (gaps == 0).sum()
    if measure == "tvar":
        weights = ((gaps > 0) + weights * ((1 - p) * years - (gaps > 0).sum())) / (1 - p) / years
    shares = values @ weights
    noise = np.sqrt(np.square(values - shares[:, None]) @ weights**2)
    noise += values.std(axis=1) / np.sqrt(years * (1 - p))  # of the level, and of reordering
    return np.abs(found.shares - shares) / (found.errors + 4 * noise + 1e-6 * unit)


@pytest.mark.parametrize("seed", range(8))
def test_shares_by_leaf(seed):
    assert misses_of_shares(seed).max() < 1


@pytest.mark.slow
def test_shares_by_leaf_of_many_trees():
    misses = [misses_of_shares(seed).max() for seed in range(8, 208)]
    assert max(misses) < 2 and np.mean(np.less(misses, 1)) > 0.98
