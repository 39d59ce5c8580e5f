"""Nothing that the process shares is changed, from any number of threads."""

import re
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import pwl_numba as pwl
from pwl_numba.core.cached import cached_property


def test_no_source_file_changes_shared_settings():
    changes = r"catch_warnings|filterwarnings|simplefilter|seterr|special\.errstate|random\.seed\("
    for path in Path(pwl.__file__).parent.rglob("*.py"):
        code = re.sub(r"^ *>>> .*", "", path.read_text("utf-8"), flags=re.M)
        assert not re.search(changes, code), path


def test_sums_built_in_threads_lose_no_warning():
    def work(k):
        risks = [stats.gamma(1 + k), stats.poisson(2 + k), stats.beta(2, 5)]
        pwl.Compound(risks[1], risks[0]).mean()
        pwl.RiskSum(risks, pwl.copulas.Frank(2), method="qmc", max_evaluations=1000).sf(9 + k)

    interval = sys.getswitchinterval()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = list(warnings.filters), np.geterr(), special.geterr()
        sys.setswitchinterval(1e-5)
        try:
            list(ThreadPoolExecutor(8).map(work, range(24)))
        finally:
            sys.setswitchinterval(interval)
        assert (warnings.filters, np.geterr(), special.geterr()) == before
    assert [each.category for each in caught] == [pwl.AccuracyWarning] * 24


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("law", [stats.invgauss(0.145), stats.wald(), stats.beta(2, 5)])
def test_scipy_is_not_asked_where_it_would_warn(law, recwarn):
    total = pwl.RiskSum([law, law], pwl.copulas.Comonotone())
    assert total.var() == pytest.approx(4 * law.var(), rel=1e-4)
    assert law.cdf(total.ppf(1e-40) / 2) == pytest.approx(1e-40, rel=1e-6)
    assert not recwarn.list


def test_a_cached_property_does_not_hold_up_other_objects():
    meeting = threading.Barrier(2, timeout=5)

    class Slow:
        @cached_property
        def turn(self):
            return meeting.wait()

    assert sorted(ThreadPoolExecutor(2).map(lambda each: each.turn, [Slow(), Slow()])) == [0, 1]
