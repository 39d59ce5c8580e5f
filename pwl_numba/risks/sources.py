"""Find the model of each kind of distribution that users bring."""

from typing import Any

import numpy as np

from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.general import General
from pwl_numba.distributions.marginals.linear import Tabulated
from pwl_numba.distributions.marginals.mixed import mix
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.transforms.condition import Condition
from pwl_numba.risks.discrete import LONGEST, is_scipy_discrete, scipy_discrete, scipy_kinds


def _histogram(source: Any, name: str) -> Marginal:
    """Return an `rv_histogram`, frozen or not, whose cdf joins its bins by straight lines."""
    law = getattr(source, "dist", source)
    edges, (low, high) = np.asarray(law._hbins, float), source.support()
    if (low, high) != (edges[0], edges[-1]):
        edges = low + (edges - edges[0]) * ((high - low) / (edges[-1] - edges[0]))
    return Tabulated(PiecewiseLinear(edges, law._hcdf / law._hcdf[-1]), name)


def _is_smooth(source: Any) -> bool:
    """Recognise one of SciPy's own continuous families, or a monotone function of one."""
    if "TransformedDistribution" in scipy_kinds(source):
        return _is_smooth(getattr(source, "_dist", None))
    module = type(getattr(source, "dist", source)).__module__
    return module.startswith(
        ("scipy.stats._continuous_distns", "scipy.stats._new", "scipy.stats._levy")
    )


def as_marginal(source: Any, name: str, longest: int = LONGEST) -> Marginal:
    """Return the model of a user's distribution; `name` is what errors call it."""
    if is_scipy_discrete(source):
        return scipy_discrete(source, name, longest)
    kinds = scipy_kinds(source)
    if "Mixture" in kinds:
        return mix([as_marginal(part, name) for part in source.components], source.weights, name)
    if "TruncatedDistribution" in kinds and hasattr(source, "_dist") and np.ndim(source.lb) == 0:
        step = Condition(float(source.lb), float(source.ub))
        return step.marginal([as_marginal(source._dist, name)])
    if "rv_histogram" in scipy_kinds(law := getattr(source, "dist", source)) and hasattr(
        law, "_hcdf"
    ):
        return _histogram(source, name)
    return General(source, name, _is_smooth(source))
