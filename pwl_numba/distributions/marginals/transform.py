"""The exact transforms of risks, as plain data that can be pickled and applied again."""

import math
from typing import Any

import numpy as np

from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.conditioned import Conditioned, probability_between
from pwl_numba.distributions.marginals.mapped import Mapped, Negated, Ramp
from pwl_numba.distributions.marginals.mixed import Mixed

#: ("ramp", the fields of a `Ramp`), ("negate",), ("between", low, high) or ("mix", weights).
Transform = tuple[Any, ...]


def mix(parts: list[Marginal], weights: Any, name: str) -> Marginal:
    """Return the mixture of the parts that have a weight, with inner mixtures opened up."""
    pairs: list[tuple[Marginal, float]] = []
    for part, weight in zip(parts, weights, strict=True):
        if isinstance(part, Mixed):
            pairs += zip(part.parts, weight * part.weights, strict=True)
        else:
            pairs.append((part, weight))
    kept, shares = zip(*(pair for pair in pairs if pair[1] > 0), strict=True)
    return Mixed(list(kept), np.array(shares), name) if len(kept) > 1 else kept[0]


def transformed(step: Transform, parts: list[Marginal]) -> Marginal:
    """Apply a transform. That of a mixture is the mixture of its parts' own."""
    kind, *arguments = step
    risk = parts[0]
    if kind == "mix":
        return mix(parts, arguments[0], risk.name)
    if kind == "between" and not probability_between(risk, *arguments) > 0:
        low, high = arguments
        where = f"above {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"the values {where} have no probability; choose a lower threshold")
    if isinstance(risk, Mixed):
        weights = risk.weights
        if kind == "between":
            weights = weights * [probability_between(part, *arguments) for part in risk.parts]
        kept = [part for part, weight in zip(risk.parts, weights, strict=True) if weight > 0]
        return mix([transformed(step, [part]) for part in kept], weights[weights > 0], risk.name)
    if kind == "between":
        return Conditioned(risk, *arguments)
    return Negated(risk) if kind == "negate" else Mapped(risk, Ramp(*arguments))


def describe(step: Transform, parts: list[str]) -> str:
    """Return a transform in words, given those for its parts."""
    kind, *arguments = step
    if kind == "mix":
        return f"a mixture of {len(parts)}"
    if kind == "negate":
        return f"minus {parts[0]}"
    if kind == "between":
        return f"{parts[0]} given above {arguments[0]:g}"
    if (ramp := Ramp(*arguments)).is_line:
        return f"{ramp.values[0]:g} + {ramp.slopes[0]:g} × {parts[0]}"
    knots = " and ".join(f"{knot:g}" for knot in ramp.knots)
    return f"{parts[0]} {'net of layers' if ramp.slopes[0] else 'in layers'} at {knots}"
