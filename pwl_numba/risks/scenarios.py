"""Stress scenarios as one risk."""

import math
from collections.abc import Mapping
from typing import Any

from pwl_numba.core import checks
from pwl_numba.distributions.base import Distribution
from pwl_numba.risks.adapted import distribution_of, mixture

_ROUNDING = 1e-12  # probabilities that add up to 1 on paper may miss it by this


def scenario_loss(scenarios: Any) -> Distribution:
    """Return the loss from scenarios that exclude each other. It is 0 if none happens."""
    if not isinstance(scenarios, Mapping):
        raise TypeError("scenarios must be a mapping, such as {'pandemic': (0.005, 400)}")
    chances, losses = [], []
    for name, pair in scenarios.items():
        title = f"scenarios[{name!r}]"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"{title} must be a pair: a probability, then a loss")
        chance = checks.as_number(pair[0], f"the probability of {title}")
        if not 0 <= chance <= 1:
            raise ValueError(f"the probability of {title} must be from 0 to 1, not {chance:g}")
        chances.append(chance)
        losses.append(distribution_of(pair[1], f"the loss of {title}"))
    rest = 1 - math.fsum(chances)
    if rest < -_ROUNDING:
        raise ValueError(
            f"the scenarios' probabilities add up to {1 - rest:.12g}, but at most one happens in a "
            "year; add scenarios that can coincide in separate calls"
        )
    return mixture([0, *losses], [rest if rest > _ROUNDING else 0, *chances])
