"""What a compressor promises about its result."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core.checks import as_choice, as_levels
from pwl_numba.core.naming import public

#: The levels at which VaR is usually reported. TVaR compression keeps them unless told otherwise.
USUAL_LEVELS = (0.95, 0.99, 0.995, 0.996, 0.998, 0.999)


@public()
@dataclass(frozen=True)
class Certificate:
    """A proven bound on the error of a compressed distribution against its sample.

    Attributes
    ----------
    metric : {"tvar", "wasserstein"}
        What is bounded: the relative TVaR error over all levels, or the Wasserstein distance.
    requested : float
        The bound that was asked for; for "wasserstein", in the sample's units.
    achieved : float
        An upper bound on the error of the floats returned, rounding included.
    sample_size : int
        The number of values compressed, without omitted ones and those of zero weight.
    method : str
        The compressor's `method`.
    tail_floor : float
        Usually 0. If the sample has weights too light for floats, it is 2**-53, and a "tvar" bound
        then holds at 0, at 1, and at every float from `tail_floor` to ``1 - tail_floor``.
    quantile_accuracy, quantile_achieved : float or None
        The bound on VaR at every level that was asked for, and an upper bound on its error. Both
        are relative to the sample's VaR, or to its mean absolute deviation if that is larger.
    exact_levels : tuple of float
        The levels at which VaR is the sample's own.
    mean_error : float or None
        A bound on the error of the mean, once the result has been shifted or scaled.
    observations : float or None
        The number of independent draws, which `confidence` needs. Whole weights count as repeats.
        It is 0 for other unequal weights, and None in a result from before version 0.3.
    quantile_ranges : tuple of tuple
        ``(level, low, high)`` for each level that could not be kept exactly, as from a `Summary`.
        The sample's VaR at that level lies from `low` to `high`.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> certificate = pwl.compress(range(100), 0.01).certificate
    >>> certificate.metric, certificate.sample_size, certificate.achieved <= 0.01
    ('tvar', 100, True)
    """

    metric: str
    requested: float
    achieved: float
    sample_size: int
    method: str
    tail_floor: float = 0.0
    quantile_accuracy: float | None = None
    quantile_achieved: float | None = None
    exact_levels: tuple[float, ...] = ()
    mean_error: float | None = None
    observations: float | None = field(default=None, compare=False, repr=False)
    quantile_ranges: tuple[tuple[float, float, float], ...] = field(default=(), repr=False)

    def _distance(self) -> float:
        if self.metric != "wasserstein":
            raise ValueError(
                "this bound follows from a Wasserstein certificate; a TVaR certificate bounds "
                "the error at p by achieved * |tvar(p) - mean| of the sample"
            )
        return self.achieved

    def tvar_bound(self, p: ArrayLike, tail: str = "upper") -> Any:
        """Return the bound on the error of ``tvar(p, tail)`` that a Wasserstein bound implies.

        It is the distance divided by the tail's probability (Theorem 3.8 of the 2018 paper).

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.Certificate("wasserstein", 0.5, 0.25, 100, "fast").tvar_bound(0.75)
        1.0
        """
        levels = as_levels(p)
        size = 1 - levels if as_choice(tail, "tail", ("upper", "lower")) == "upper" else levels
        with np.errstate(divide="ignore"):
            bound = self._distance() / size if self._distance() else 0 * size
        return bound if levels.ndim else float(bound)

    def prokhorov_bound(self) -> float:
        """Return the bound on the Prokhorov and Lévy metrics that a Wasserstein bound implies.

        It is the square root of the distance (Theorem 3.10 of the 2018 paper).

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.Certificate("wasserstein", 0.5, 0.25, 100, "fast").prokhorov_bound()
        0.5
        """
        return math.sqrt(self._distance())

    def __str__(self) -> str:
        name = "relative TVaR error" if self.metric == "tvar" else "Wasserstein distance"
        return (
            f"{name} <= {self.achieved:.6g} (requested {self.requested:.6g}) "
            f"on {self.sample_size:,} values, method {self.method!r}"
            + (f", for tails of {self.tail_floor:.2g} or more" if self.tail_floor else "")
            + (f"; VaR error <= {self.quantile_achieved:.4g}" if self.quantile_achieved else "")
            + (f"; VaR exact at {_listed(self.exact_levels)}" if self.exact_levels else "")
        )


def _listed(levels: tuple[float, ...]) -> str:
    if levels == USUAL_LEVELS:
        return "the usual levels"
    return ", ".join(map(str, levels)) if len(levels) <= 6 else f"{len(levels)} levels"
