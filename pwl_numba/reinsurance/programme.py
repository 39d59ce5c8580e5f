"""Treaties in stages."""

from collections.abc import Mapping
from typing import Any

from pwl_numba.core.composite import Composite
from pwl_numba.core.naming import public
from pwl_numba.reinsurance import events
from pwl_numba.reinsurance.cession import Cession
from pwl_numba.reinsurance.periods import CededPeriods
from pwl_numba.reinsurance.stages import checked_stages
from pwl_numba.reinsurance.treaties import Treaty


@public("pwl_numba.reinsurance")
class Programme(Composite):
    """Treaties in stages. Those of one stage see the same claims; the next sees what they leave.

    Parameters
    ----------
    *stages : mapping
        Each maps names to treaties. Names are distinct, and neither "gross" nor "net".

    Examples
    --------
    >>> from pwl_numba.reinsurance import ExcessOfLoss, Programme, QuotaShare
    >>> cover = Programme({"layer": ExcessOfLoss(10, 15)}, {"quota": QuotaShare(0.5)})
    >>> {name: x.tolist() for name, x in cover.apply_to_events([1, 2], [8, 40], 2).items()}
    {'gross': [8.0, 40.0], 'layer': [0.0, 15.0], 'quota': [4.0, 12.5], 'net': [4.0, 12.5]}
    """

    def __init__(self, *stages: Mapping[str, Treaty]) -> None:
        self._stages = checked_stages(stages)

    @property
    def stages(self) -> tuple[dict[str, Treaty], ...]:
        """The stages, in order."""
        return tuple(map(dict, self._stages))

    def apply(self, compound: Any) -> Cession:
        """Return the gross, ceded and net losses of a year as distributions, and the premiums.

        Parameters
        ----------
        compound : Compound
            The claims; or a multiple or a mixture of compounds. If no treaty is an `ExcessOfLoss`,
            any distribution of the year will do.

        Examples
        --------
        >>> from scipy import stats
        >>> import pwl_numba as pwl
        >>> from pwl_numba.reinsurance import ExcessOfLoss, Programme
        >>> claims = pwl.Compound(stats.poisson(2), stats.uniform(0, 20))
        >>> round(Programme({"layer": ExcessOfLoss(10, 10)}).apply(claims).net.mean(), 6)
        15.0
        """
        return Cession(self._stages, compound)

    def apply_to_events(self, period: Any, loss: Any, periods: Any) -> CededPeriods:
        """Return the exact gross, ceded and net loss of each period of a table of events.

        The rows may come in any order. Their order matters in one case only: where a treaty on each
        claim follows a stage with annual terms. There a period's events count in the order of the
        rows, so that the first ones use up the deductible and the cover.

        Parameters
        ----------
        period, loss, periods
            As for `period_losses`.

        Returns
        -------
        CededPeriods
            A dict of "gross", each treaty's name, and "net", with a value for each period. Without
            "gross", it is a table for `compress_joint` whose total is the gross.

        Examples
        --------
        >>> from pwl_numba.reinsurance import ExcessOfLoss, Programme
        >>> cover = Programme({"layer": ExcessOfLoss(10, 10, reinstatements=[])})
        >>> cover.apply_to_events([1, 1, 3], [30, 30, 15], 3)["layer"]
        array([10.,  0.,  5.])
        """
        return CededPeriods(events.ceded(self._stages, period, loss, periods), self._stages)

    def _arguments(self) -> dict[str, Any]:
        return {"stages": self._stages}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> "Programme":
        return cls(*arguments["stages"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Programme) and self._stages == other._stages

    def __hash__(self) -> int:
        return hash(tuple(frozenset(stage.items()) for stage in self._stages))

    def __repr__(self) -> str:
        return f"Programme({', '.join(map(repr, self._stages))})"
