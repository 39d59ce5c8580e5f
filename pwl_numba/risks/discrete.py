"""SciPy's discrete distributions as steps.

Between integers their cdfs interpolate or return NaN, and far out some add up every term or never
return. So they are tabulated from the probability mass function where that is possible.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pwl_numba.core import accuracy
from pwl_numba.core.jit import Floats
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.general import General, method_of
from pwl_numba.distributions.marginals.steps import Steps

_NEGLIGIBLE = 1e-40  # the table ends where masses are smaller
_MOST_ROUNDING = 1e-6  # of the sum of the masses
LONGEST = 1 << 20  # values on each side of the start
_POWER_FROM = 1 << 17  # by here a power tail is within 1e-4 of its limiting form


def scipy_kinds(item: Any) -> set[str]:
    """Return the names of the classes of SciPy that an object belongs to."""
    return {kind.__name__ for kind in type(item).__mro__ if kind.__module__.startswith("scipy.")}


def is_scipy_discrete(source: Any) -> bool:
    """Recognise both generations, without importing `scipy.stats`."""
    return bool(
        scipy_kinds(getattr(source, "dist", source)) & {"rv_discrete", "DiscreteDistribution"}
    )


class _Floored:
    """A law on too many integers to tabulate, asked only at integers."""

    def __init__(self, law: Any, loc: float) -> None:
        def at_value(*names: str) -> Callable[[Floats], Floats]:
            method: Any = method_of(law, *names)
            return lambda x: method(np.floor(x - loc))

        def at_level(*names: str) -> Callable[[Floats], Floats]:
            method: Any = method_of(law, *names)
            return lambda q: method(q) + loc

        self.cdf, self.sf = at_value("cdf"), at_value("sf", "ccdf")
        self.ppf, self.isf = at_level("ppf", "icdf"), at_level("isf", "iccdf")
        self.support = lambda: np.add(law.support(), loc)
        self.mean = lambda: law.mean() + loc
        self.var = method_of(law, "var", "variance")


class _Wide(General):
    """A marginal on too many integers to tabulate."""

    @property
    def steps(self) -> Floats:
        """Two neighbouring values."""
        return self.median + np.arange(2.0)

    def density(self, x: Floats) -> Floats:
        """Return zeros."""
        return np.zeros(x.shape)


def _without_loc(source: Any) -> tuple[Any, float]:
    """Take the shift out of a frozen law, since (k + loc) - loc need not be the integer k."""
    if not hasattr(source, "dist"):
        return source, 0.0
    family, options = source.dist, dict(source.kwds)
    shapes, shift = source.args[: family.numargs], source.args[family.numargs :]
    loc = float(shift[0] if shift else options.pop("loc", 0))
    return (family if hasattr(family, "xk") else family(*shapes, **options)), loc


def _power_index(pmf: Any, first: float, last: float) -> float:
    """Return the power by which the upper tail falls, if it is one from `last` on; else inf."""
    if last - first < _POWER_FROM:
        return math.inf
    logs = np.log(pmf(first - 1 + (last - first + 1) * np.array([1.0, 16, 256])))
    near, far = -np.diff(logs) / math.log(16) - 1
    return far + (far - near) / 15 if far > 0 and abs(far - near) < 1e-3 else math.inf


def _tabulated(law: Any, low: float, high: float, longest: int) -> tuple[Floats, float] | None:
    """Return values and masses, and the index of any power tail; None if they are too many."""
    start, reach, short = low, 64, None
    is_scipys = type(getattr(law, "dist", law)).__module__.startswith("scipy.")
    if not law.pmf(low) > 1e-6:  # the mass may lie far from the bound
        start = float(method_of(law, "ppf", "icdf")(0.5))  # type: ignore[misc, arg-type]
    while reach <= LONGEST and math.isfinite(start):
        first, last = max(low, start - reach), min(high, start + reach)
        index = _power_index(law.pmf, low, last) if high == math.inf else math.inf
        ends = np.nan_to_num(law.pmf(np.array([first + np.arange(8), last - np.arange(8)])))
        closed = [first == low or ends[0].max() < _NEGLIGIBLE]
        closed += [last == high or ends[1].max() < _NEGLIGIBLE or index < math.inf]
        if all(closed) and (reach <= longest or index < math.inf):
            mass = np.nan_to_num(law.pmf(values := np.arange(first, last + 1)))
            table, missing = np.array([values, mass]), 1 - mass.sum()
            if index < math.inf:
                return table, index
            if abs(missing) < _MOST_ROUNDING:
                # What a user's own law lacks may be a rare part that lies further out.
                rounding = 1e-12 + 1e-13 * float(np.abs(values) @ mass)
                if is_scipys or missing < rounding or (first, last) == (low, high):
                    return table, index
                short = table
        reach *= 4
    if short is None:
        return None
    accuracy.warn(
        f"the probabilities of a discrete distribution add up to {1 - short[1].sum():.2g} less "
        "than 1, and the rest was left out. If it is a far part, add that part with mixture",
        accuracy.InputWarning,
    )
    return short, math.inf


def scipy_discrete(source: Any, name: str, longest: int = LONGEST) -> Marginal:
    """Return the marginal for a discrete distribution of SciPy; as a table, if that fits."""
    try:
        law, loc = _without_loc(source)
        low, high = map(float, law.support())
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be one distribution with its parameters set, such as "
            f"scipy.stats.poisson(2): {error}"
        ) from error
    if not low <= high:
        raise ValueError(f"{name} has no finite quantiles; check its parameters")
    if hasattr(law, "xk"):  # made by rv_discrete(values=...)
        return Steps(name, np.array([law.xk + loc, law.pk], float), (low + loc, high + loc))
    with np.errstate(all="ignore"):
        found = _tabulated(law, low, high, longest)
    if found is None:
        return _Wide(_Floored(law, loc), name, is_smooth=True)
    found[0][0] += loc
    return Steps(name, found[0], (low + loc, high + loc), found[1])
