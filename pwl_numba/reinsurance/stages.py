"""The stages of a programme, checked."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pwl_numba.core.floats import SUM_TIE
from pwl_numba.reinsurance.treaties import SHARE_SLACK, Treaty

MOST_TREATIES = 100


def _require_room(stage: Mapping[str, Treaty]) -> None:
    """Refuse a stage that could cede more than the loss."""
    terms = {name: treaty._terms for name, treaty in stage.items()}
    on_claims = {name: t for name, t in terms.items() if t.is_per_claim}
    # A stop loss can meet any layer of a claim, so it counts against all of them.
    layers = {name: t.each if name in on_claims else t.year for name, t in terms.items()}

    def covering(x: float, is_on_claims: bool) -> list[str]:
        return [
            name
            for name, (start, limit) in layers.items()
            if (name in on_claims) == is_on_claims
            and (start == -math.inf or start <= x < (start + limit) * (1 - SUM_TIE))
        ]

    def total(names: list[str]) -> float:
        return math.fsum(terms[name].share for name in names)

    starts = [start for start, _ in layers.values()]
    worst = [n for k in (True, False) for n in max((covering(x, k) for x in starts), key=total)]
    if total(worst) > 1 + SHARE_SLACK:
        raise ValueError(
            f"the treaties {', '.join(map(repr, worst))} overlap, and together cede "
            f"{total(worst):.13g} times the same loss; lower their shares, move the layers apart, "
            "or put them in stages of their own"
        )


def checked_stages(stages: Sequence[Any]) -> tuple[dict[str, Treaty], ...]:
    """Return copies of the stages, or say what is wrong with them."""
    if not stages or not all(isinstance(stage, Mapping) and stage for stage in stages):
        raise TypeError(
            "each stage must map names to treaties, as in "
            "Programme({'layer': ExcessOfLoss(10, 15)}, {'quota': QuotaShare(0.3)})"
        )
    if (count := sum(map(len, stages))) > MOST_TREATIES:
        raise ValueError(f"the programme has {count:,} treaties; the limit is {MOST_TREATIES}")
    seen = set()
    for stage in stages:
        for name, treaty in stage.items():
            if not isinstance(treaty, Treaty):
                raise TypeError(
                    f"{name!r} must be a treaty of pwl_numba.reinsurance, not {treaty!r:.60}"
                )
            if name in ("gross", "net"):
                raise ValueError(f"a treaty cannot be named {name!r}, as a result is; rename it")
            if name in seen:
                raise ValueError(f"two treaties are named {name!r}; rename one")
            seen.add(name)
        _require_room(stage)
    return tuple(map(dict, stages))


def claim_stages(stages: Sequence[Mapping[str, Treaty]]) -> int:
    """Return the number of stages that need single claims. Later ones need only totals."""
    on_claims = [any(treaty._terms.is_per_claim for treaty in stage.values()) for stage in stages]
    return max((k + 1 for k, is_on_claims in enumerate(on_claims) if is_on_claims), default=0)


def column_names(stages: Sequence[Mapping[str, Treaty]]) -> list[str]:
    """Return the names of the losses that a programme gives for each year."""
    return ["gross", *(name for stage in stages for name in stage), "net"]
