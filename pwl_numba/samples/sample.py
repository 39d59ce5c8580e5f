"""A checked sample with optional weights."""

import math
from typing import Any, NamedTuple

import numpy as np

from pwl_numba.core.checks import LARGEST, as_choice, as_vector, require_finite
from pwl_numba.core.floats import from_bits, to_bits
from pwl_numba.core.jit import NO_WEIGHTS, Floats, frozen, reordering_kernel
from pwl_numba.samples.pairing import paired

#: The least positive float.
LEAST_WEIGHT = 5e-324
_OMIT = "remove it, or pass nan_policy='omit'"


class Sample(NamedTuple):
    """Read-only values, with positive weights or `NO_WEIGHTS`."""

    values: Floats
    weights: Floats = NO_WEIGHTS
    exponent: int = 0  #: the user's weights are these times ``2**exponent``
    observations: float = 0.0  #: the total weight if weights are whole numbers, else the size
    whole: bool = True  #: whether they are, and so count as repeats
    even: bool = False  #: whether all weights are the same
    #: What the compressor's one pass found, if it is a column of a table that was read by rows.
    #: Its values then stay in the table, where they may have single precision.
    tallied: Any = None

    @property
    def draws(self) -> float:
        """The number of independent draws; 0 if the weights leave it unknown."""
        return self.observations if self.whole or self.even else 0.0

    def contiguous(self) -> "Sample":
        """Return it as kernels take it. Only a column that has been tallied may be otherwise."""
        return self._replace(values=frozen(np.ascontiguousarray(self.values, float)), tallied=None)

    def take(self, index: Any) -> "Sample":
        """Return a part of the sample."""
        weights = frozen(self.weights[index]) if self.weights.size else NO_WEIGHTS
        values = frozen(np.asarray(self.values[index], float))
        return self._replace(values=values, weights=weights, tallied=None)


def check_weights(
    weights: Floats, name: str = "weights", remedy: str = "replace it", allow_zero: bool = False
) -> None:
    """Refuse weights that are not finite, are negative, or are all zero."""
    require_finite(weights, name, remedy)
    if weights.min() < 0:
        position = int(np.argmax(weights < 0))
        raise ValueError(
            f"{name} has a negative value at position {position} ({weights[position]:g}); "
            "weights must be zero or more"
        )
    if weights.max() == 0 and not allow_zero:
        raise ValueError(f"{name} are all zero; at least one must be positive")


def as_sample(
    sample: Any,
    weights: Any = None,
    nan_policy: str = "raise",
    *,
    name: str = "sample",
    screen: bool = True,
    allow_empty: bool = False,
) -> Sample:
    """Check and convert a sample, dropping values of zero weight.

    With ``screen=False`` the pass that looks for NaN and infinity may be left to a caller that
    notices them in a pass of its own, and then calls `screen_values`. With `allow_empty`,
    as for one chunk of many, no value need be left.
    """
    omit = as_choice(nan_policy, "nan_policy", ("raise", "omit")) == "omit"
    if weights is not None:
        sample, weights = paired(sample, weights, name)
    values = as_vector(sample, name)
    if values.size == 0 and not allow_empty:
        raise ValueError(f"{name} is empty; pass at least one value")
    mass = NO_WEIGHTS if weights is None else as_vector(weights, "weights")
    if weights is not None and mass.size != values.size:
        raise ValueError(
            f"weights has {mass.size} entries but {name} has {values.size}; pass one for each value"
        )
    if omit and (missing := np.isnan(values) | (np.isnan(mass) if mass.size else False)).any():
        if missing.all() and not allow_empty:
            raise ValueError(f"{name} is empty once NaN is omitted; pass at least one value")
        # Blank the gaps before dropping them, so that errors give positions in the user's data.
        screen_values(np.where(missing, 0.0, values), name)
        if mass.size:
            check_weights(np.where(missing, 0.0, mass), allow_zero=allow_empty)
        values, mass = Sample(values, mass).take(~missing)[:2]
    elif screen:
        screen_values(values, name)
    if not mass.size:
        return Sample(values, observations=values.size)
    least, most, total, fractions = _described(mass)
    if not (least >= 0 and 0 < most <= LARGEST and math.isfinite(total)):
        check_weights(mass, remedy=_OMIT, allow_zero=allow_empty)
    exponent, whole = math.frexp(most)[1], not fractions
    scaled = mass
    if exponent or not least:
        scaled = mass * 2.0**-exponent if exponent > -1000 else np.ldexp(mass, -exponent)
    result = Sample(values, frozen(scaled), exponent, whole=whole, even=least == most)
    if math.ldexp(least, -exponent) == 0:
        screen_values(values, name)  # so that an error gives the position in the user's data
        scaled[scaled == 0] = LEAST_WEIGHT  # a weight that underflowed still marks a possible value
        result = result.take(mass > 0)
    return result._replace(observations=total if whole else result.values.size)


@reordering_kernel
def _described(weights: Floats) -> tuple[float, float, float, float]:
    """Return the least weight, the greatest, their total, and the total of their fractions.

    Floats that are not negative are in the order of their bits, and integers vectorise better.
    """
    least, most, total, fractions = to_bits(np.inf), 0, 0.0, 0.0
    for i in range(weights.size):
        weight = weights[i]
        least, most = min(least, to_bits(weight + 0.0)), max(most, to_bits(weight))
        total, fractions = total + weight, fractions + (weight - np.floor(weight))
    return from_bits(least), from_bits(most), total, fractions


def screen_values(values: Floats, name: str = "sample") -> None:
    """Refuse a sample that holds NaN, infinity or a value too large to sum."""
    require_finite(np.asarray(values, float), name, _OMIT)
