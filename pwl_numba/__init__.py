"""A toolkit for loss distributions.

`compress` makes a huge sample small, with a guaranteed error. `HermiteDensity` smooths a small
sample, under constraints. `RiskSum` adds dependent risks, with an error estimate.

Examples
--------
>>> import pwl_numba as pwl
>>> pwl.compress([10, 20, 30, 40]).mean()
25.0
"""

import importlib
from typing import TYPE_CHECKING, Any

from pwl_numba.compression.summary import Summary
from pwl_numba.compression.tvar.compressor import TVaRCompressor, compress
from pwl_numba.compression.wasserstein.compressor import Iteration, WassersteinCompressor
from pwl_numba.core.version import VERSION
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.distances.quantile import quantile_error
from pwl_numba.distributions.distances.tvar import tvar_error
from pwl_numba.distributions.distances.wasserstein import (
    discretized_wasserstein_distance,
    sampling_error,
    wasserstein_distance,
)
from pwl_numba.distributions.piecewise import PiecewiseLinear
from pwl_numba.distributions.proofs.bounds import Bounds
from pwl_numba.distributions.proofs.certificate import USUAL_LEVELS, Certificate
from pwl_numba.distributions.proofs.confidence import Confidence
from pwl_numba.samples.periods import period_losses

if TYPE_CHECKING:
    from pwl_numba import (
        compat,
        constraints,
        copulas,
        distortions,
        examples,
        reinsurance,
        severities,
    )
    from pwl_numba.aggregation.models.compound import Compound
    from pwl_numba.aggregation.models.largest import LargestClaim
    from pwl_numba.aggregation.models.layered import LayeredTotal
    from pwl_numba.aggregation.models.risk_sum import RiskSum
    from pwl_numba.aggregation.models.total import TransformedTotal
    from pwl_numba.aggregation.rearrangement.dependence import DependenceRange, dependence_range
    from pwl_numba.aggregation.sharing.sensitivity import Sensitivity
    from pwl_numba.compression.joint.compressor import compress_joint
    from pwl_numba.core.accuracy import AccuracyWarning, InputWarning
    from pwl_numba.distributions.allocation import Allocation
    from pwl_numba.distributions.joint import JointTable, Scenarios
    from pwl_numba.distributions.proofs.sum_bounds import SumBounds
    from pwl_numba.distributions.risk import Estimate, Risk
    from pwl_numba.distributions.transformed import Transformed
    from pwl_numba.hermite.density import HermiteDensity
    from pwl_numba.risks.adapted import Adapted, as_distribution, mixture, splice
    from pwl_numba.risks.events import EventLoss
    from pwl_numba.risks.moments import from_mean_and_cv
    from pwl_numba.simulation.reordering import reorder
    from pwl_numba.simulation.report import CrossCheck
    from pwl_numba.storage.store import load, save
    from pwl_numba.warmup import precompile

__version__ = VERSION

# These load on first use, so that importing the package stays quick.
_LAZY = {
    "AccuracyWarning": "core.accuracy",
    "InputWarning": "core.accuracy",
    "Estimate": "distributions.risk",
    "Risk": "distributions.risk",
    "RiskSum": "aggregation.models.risk_sum",
    "SumBounds": "distributions.proofs.sum_bounds",
    "Transformed": "distributions.transformed",
    "TransformedTotal": "aggregation.models.total",
    "Adapted": "risks.adapted",
    "as_distribution": "risks.adapted",
    "mixture": "risks.adapted",
    "Allocation": "distributions.allocation",
    "LayeredTotal": "aggregation.models.layered",
    "Compound": "aggregation.models.compound",
    "compress_joint": "compression.joint.compressor",
    "JointTable": "distributions.joint",
    "Scenarios": "distributions.joint",
    "DependenceRange": "aggregation.rearrangement.dependence",
    "dependence_range": "aggregation.rearrangement.dependence",
    "HermiteDensity": "hermite.density",
    "compat": "compat",
    "constraints": "constraints",
    "copulas": "copulas",
    "distortions": "distortions",
    "examples": "examples",
    "reinsurance": "reinsurance",
    "EventLoss": "risks.events",
    "LargestClaim": "aggregation.models.largest",
    "splice": "risks.adapted",
    "from_mean_and_cv": "risks.moments",
    "severities": "severities",
    "reorder": "simulation.reordering",
    "CrossCheck": "simulation.report",
    "Sensitivity": "aggregation.sharing.sensitivity",
    "load": "storage.store",
    "precompile": "warmup",
    "save": "storage.store",
}

__all__ = [
    "USUAL_LEVELS",
    "AccuracyWarning",
    "Adapted",
    "Allocation",
    "Bounds",
    "Certificate",
    "Compound",
    "Confidence",
    "CrossCheck",
    "DependenceRange",
    "Distribution",
    "Estimate",
    "EventLoss",
    "HermiteDensity",
    "InputWarning",
    "Iteration",
    "JointTable",
    "LargestClaim",
    "LayeredTotal",
    "PiecewiseLinear",
    "Risk",
    "RiskSum",
    "Scenarios",
    "Sensitivity",
    "SumBounds",
    "Summary",
    "TVaRCompressor",
    "Transformed",
    "TransformedTotal",
    "WassersteinCompressor",
    "as_distribution",
    "compat",
    "compress",
    "compress_joint",
    "constraints",
    "copulas",
    "dependence_range",
    "discretized_wasserstein_distance",
    "distortions",
    "examples",
    "from_mean_and_cv",
    "load",
    "mixture",
    "period_losses",
    "precompile",
    "quantile_error",
    "reinsurance",
    "reorder",
    "sampling_error",
    "save",
    "severities",
    "splice",
    "tvar_error",
    "wasserstein_distance",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'pwl_numba' has no attribute {name!r}")
    module = importlib.import_module(f"pwl_numba.{_LAZY[name]}")
    return module if _LAZY[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return list(__all__)
