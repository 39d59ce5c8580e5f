"""Carry a certificate through ``a + b * dist``, with what rounding adds to it."""

import dataclasses
from typing import Any

import numpy as np

from pwl_numba.core.floats import ROUNDOFF
from pwl_numba.distributions.proofs.bounds import Bounds
from pwl_numba.distributions.proofs.certificate import Certificate
from pwl_numba.distributions.segments import Piecewise


def carried(old: Piecewise, new: Piecewise, factor: float, shift: float) -> Certificate | None:
    """Return the certificate of `new` against the same map of the sample, if one can be proven."""
    proof, size = old.certificate, abs(factor)
    if proof is None or not 1e-290 < size < 1e290 or (factor < 0 and proof.tail_floor):
        return None
    # Each value is rounded once; so is each of the sample's, if the user maps it too.
    moved = 4 * ROUNDOFF * float(np.abs(new.support()).max()) + 1e-320
    # Turning round rounds the low levels to multiples of 2**-53, each by this share of itself.
    turned = ROUNDOFF / float(old.z[1]) if factor < 0 and (1 - (1 - old.y) != old.y).any() else 0.0
    shifted = moved + (ROUNDOFF * float(np.ptp(new.x)) if turned else 0.0)
    if proof.metric == "wasserstein":
        requested, achieved = (
            size * proof.requested,
            (size * proof.achieved + shifted) * (1 + 4 * ROUNDOFF),
        )
        changes: dict[str, Any] = {}
    else:
        half, requested = (new.tvar(0.5) - new.mean()) / 2 - 16 * moved, proof.requested
        extra = 0.0
        if old.x[0] < old.x[-1]:
            # As in the compressor's own allowance: |x| <= |mean| + |x - mean|, against D(1/2).
            extra = (
                4 * turned + (8 * ROUNDOFF * (5 * half + abs(new.mean())) + 1e-320) / half
                if half > 0
                else np.inf
            )
        achieved = proof.achieved + (1 + proof.achieved) * extra * (1 + 2 * extra)
        changes = {"mean_error": size * Bounds(old)._mean_error + shifted}
        if factor < 0:  # a lower quantile has become an upper one
            changes |= {"exact_levels": (), "quantile_ranges": ()}
        else:
            changes["quantile_ranges"] = tuple(
                (level, shift + factor * low - moved, shift + factor * high + moved)
                for level, low, high in proof.quantile_ranges
            )
        if factor < 0 or shift:  # and an error relative to VaR depends on where zero is
            changes |= {"quantile_accuracy": None, "quantile_achieved": None}
        elif proof.quantile_achieved is not None:
            changes |= {"quantile_achieved": proof.quantile_achieved + 1e-14}
    if not achieved <= 2 * max(requested, proof.achieved * (proof.metric == "tvar")):
        return None
    if proof.achieved <= proof.requested:
        requested = max(requested, achieved)
    return dataclasses.replace(proof, requested=requested, achieved=float(achieved), **changes)
