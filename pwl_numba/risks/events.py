"""The loss of one event, from a catastrophe model's table of events."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pwl_numba.core import checks
from pwl_numba.core.cached import cached_property
from pwl_numba.core.jit import Flags, Floats, frozen
from pwl_numba.core.naming import public
from pwl_numba.distributions.marginals.base import Marginal
from pwl_numba.distributions.marginals.mixed import mix
from pwl_numba.distributions.marginals.steps import Steps
from pwl_numba.distributions.transformed import Modelled
from pwl_numba.risks.betas import Betas

MOST_EVENTS = 10**6
#: A loss counts as certain if its deviation is under this share of its mean, or if its mean is
#: within the second share of its exposure.
_CERTAIN, _FULL = 1e-6, 1e-9
#: If its variance is within this share of the greatest possible, it is either 0 or the exposure.
_TWO_VALUES = 1e-9


def _columns(given: dict[str, Any]) -> dict[str, Floats]:
    """Return columns of one length, of which a number stands for a whole one."""
    columns = {name: checks.as_vector(data, name) for name, data in given.items()}
    size = max(column.size for column in columns.values())
    if size > MOST_EVENTS:
        raise ValueError(f"the table has {size:,} events; the limit is {MOST_EVENTS:,}")
    checks.require_same_labels(given)
    for name, column in columns.items():
        if column.size != size and np.ndim(given[name]):
            raise ValueError(f"{name} has {column.size:,} rows, but the table has {size:,}")
        checks.require_finite(column, name)
        checks.require_rows(column >= 0, f"{name} is negative", "correct it", **{name: column})
    return {name: frozen(np.broadcast_to(each, size).copy()) for name, each in columns.items()}


def _greatest_sd(mean: Floats, exposure: Floats) -> Floats:
    """Return the deviation of a loss that is either 0 or the exposure. Any other has a less one."""
    return np.sqrt(mean) * np.sqrt(exposure - mean)


@public()
class EventLoss(Modelled):
    """The loss of one event, drawn from a table in proportion to the events' rates.

    It is the `severity` of `Compound.from_events`, which explains the arguments.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> loss = pwl.EventLoss(rate=[0.3, 0.1], mean=[10, 50], sd=[5, 40], exposure=200)
    >>> loss.total_rate, loss.mean()
    (0.4, 20.0)
    """

    _table: dict[str, Floats]

    def __init__(
        self,
        rate: ArrayLike,
        mean: ArrayLike,
        sd: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        cap_sd: bool = False,
    ) -> None:
        if sd is not None and exposure is None:
            raise ValueError("sd needs exposure, the most that each event can cost")
        given = {"rate": rate, "mean": mean, "sd": sd, "exposure": exposure}
        table = _columns({name: data for name, data in given.items() if data is not None})
        if not table["rate"].any():
            raise ValueError("the table needs an event with a positive rate")
        if exposure is not None:
            amounts = {name: table[name] for name in ("mean", "exposure")}
            is_possible = table["mean"] <= table["exposure"]
            checks.require_rows(is_possible, "mean is above exposure", "correct it", **amounts)
        cap_sd = checks.as_flag(cap_sd, "cap_sd")
        if sd is not None:
            most = _greatest_sd(**amounts)
            checks.require_rows(
                cap_sd | (table["sd"] < most) | (table["sd"] == 0),
                "sd is too large for a beta variable",
                "correct it, or pass cap_sd=True to make such a loss either 0 or its exposure",
                sd=table["sd"],
                **amounts,
            )
        vars(self).update(_table=table, _cap_sd=cap_sd)

    @property
    def total_rate(self) -> float:
        """The mean number of events in a year."""
        return math.fsum(self._table["rate"])

    def _kinds(self) -> tuple[Flags, Flags]:
        """Tell which events have a certain loss, and which lose either 0 or the exposure."""
        mean = self._table["mean"]
        sd, exposure = self._table.get("sd", 0 * mean), self._table.get("exposure", mean)
        is_certain = (sd <= _CERTAIN * mean) | (mean == 0) | (mean >= exposure * (1 - _FULL))
        return is_certain, ~is_certain & (sd >= _greatest_sd(mean, exposure) * (1 - _TWO_VALUES))

    @cached_property
    def _model(self) -> Marginal:  # type: ignore[override]
        rate, mean = self._table["rate"], self._table["mean"]
        exposure, (is_certain, has_two) = self._table.get("exposure", mean), self._kinds()
        full_loss_rate = rate[has_two] * mean[has_two] / exposure[has_two]
        values = np.concatenate(
            (mean[is_certain], exposure[has_two], np.zeros(full_loss_rate.size))
        )
        rates = np.concatenate((rate[is_certain], full_loss_rate, rate[has_two] - full_loss_rate))
        parts, weights = list[Marginal](), []
        if rates.any():
            values, places = np.unique(values[rates > 0], return_inverse=True)
            atoms = np.array([values, np.bincount(places, rates[rates > 0])])
            parts.append(Steps("the events", atoms, values[[0, -1]]))
            weights.append(rates.sum())
        if (is_beta := ~(is_certain | has_two) & (rate > 0)).any():
            parts.append(
                Betas("the events", **{k: each[is_beta] for k, each in self._table.items()})
            )
            weights.append(rate[is_beta].sum())
        return mix(parts, weights, "the events")

    def _arguments(self) -> dict[str, Any]:
        columns = {name: self._table.get(name) for name in ("rate", "mean", "sd", "exposure")}
        return columns | {"cap_sd": vars(self)["_cap_sd"]}

    def __reduce__(self) -> Any:
        return EventLoss, tuple(self._arguments().values())

    def _title(self) -> str:
        uncertainty = "with" if "sd" in self._table else "without"
        return (
            f"EventLoss({self._table['rate'].size:,} events, {uncertainty} secondary uncertainty)"
        )
