"""Gather constraints into one system of independent equations."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pwl_numba.core.jit import Floats
from pwl_numba.hermite.constraints import Constraint
from pwl_numba.hermite.standardised import Standardised


class System(NamedTuple):
    """The equations ``rows @ (c_1, ..., c_n) = values``, with orthonormal rows."""

    rows: Floats
    values: Floats


def named(constraints: Iterable[Constraint]) -> str:
    """List constraints for a message."""
    return " and ".join(dict.fromkeys(map(repr, constraints)))


def _check_pins(constraints: list[Constraint], data: Standardised) -> None:
    """Refuse quantiles out of order: the equations allow them, through a negative density."""
    pins = sorted((pin, k) for k, each in enumerate(constraints) if (pin := each._pin(data)))
    for ((p, x), first), ((q, y), second) in itertools.pairwise(pins):
        same = abs(y - x) <= 1e-12 * data.scale
        if same != (q - p <= 1e-15) or (y < x and not same):
            raise ValueError(
                f"{named([constraints[first], constraints[second]])} contradict each other: they "
                f"put level {p:g} at {x:.6g} and level {q:g} at {y:.6g}; drop or change one"
            )


def assemble(constraints: list[Constraint], data: Standardised, naive: Floats) -> System:
    """Drop equations that follow from earlier ones, and name those that contradict them."""
    _check_pins(constraints, data)
    rows, values, owners = np.empty((0, naive.size - 1)), np.empty(0), []
    for constraint in constraints:
        for full, target in zip(*constraint._equations(data, naive), strict=True):
            size = float(linalg.norm(full[1:])) or 1.0
            row, value = full[1:] / size, (target - full[0]) / size
            blend = np.linalg.lstsq(rows.T, row, rcond=None)[0]
            if np.linalg.norm(row - blend @ rows) > 1e-11 * (1 + np.abs(blend).sum()):
                rows, values = np.vstack((rows, row)), np.append(values, value)
                owners.append(constraint)
                continue
            noise = 1e-14 * abs(target) / size + 1e-10 * (1 + np.abs(blend) @ np.abs(values))
            if abs(value - blend @ values) > noise:
                involved = [
                    owner for owner, share in zip(owners, blend, strict=True) if abs(share) > 1e-9
                ]
                raise ValueError(
                    f"{named([*involved, constraint])} contradict each other, or cannot hold at "
                    f"degree {naive.size - 1}; drop or change one"
                )
    if not owners:
        return System(rows, values)
    orthonormal, triangle = np.linalg.qr(rows.T)
    return System(orthonormal.T, linalg.solve_triangular(triangle, values, trans="T"))
