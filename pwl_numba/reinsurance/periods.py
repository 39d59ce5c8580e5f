"""What a programme makes of some periods, real or simulated."""

from collections.abc import Mapping, Sequence

import numpy as np

from pwl_numba.core.jit import Floats
from pwl_numba.core.naming import public
from pwl_numba.reinsurance.premiums import upfront_premiums
from pwl_numba.reinsurance.treaties import Treaty


@public("pwl_numba.reinsurance")
class CededPeriods(dict[str, Floats]):
    """A dict of each period's gross loss, each treaty's loss, and the net.

    It comes from `Programme.apply_to_events` or `Cession.simulate`.

    Examples
    --------
    >>> from pwl_numba.reinsurance import ExcessOfLoss, Programme
    >>> cover = Programme({"layer": ExcessOfLoss(10, 10, reinstatements=[1])})
    >>> found = cover.apply_to_events([1, 2], [15, 30], 2)
    >>> found.total_ceded, found.net_and_reinstatements({"layer": 4})
    (array([ 5., 10.]), array([12., 24.]))
    """

    def __init__(
        self, losses: Mapping[str, Floats], stages: Sequence[Mapping[str, Treaty]]
    ) -> None:
        super().__init__(losses)
        self._losses = dict(losses)  # the user may take columns out of the dict itself
        self._treaties = {name: treaty for stage in stages for name, treaty in stage.items()}

    @property
    def total_ceded(self) -> Floats:
        """What all the treaties pay together in each period."""
        return np.sum([self._losses[name] for name in self._treaties], axis=0)

    def _repaid(self, name: str) -> Floats:
        treaty = self._treaties[name]
        assert treaty._repaid is not None
        return treaty._repaid(self._losses[name] / treaty._terms.share)

    def _pure_premium(self, name: str) -> float:
        return float(self._losses[name].mean() / (1 + self._repaid(name).mean()))

    def net_and_reinstatements(self, premiums: Mapping[str, float] | None = None) -> Floats:
        """Return each period's net loss plus its reinstatement premiums.

        `premiums` is as for `Cession.net_and_reinstatements`. By default each treaty gets the pure
        premium of these very periods.

        Examples
        --------
        >>> from pwl_numba.reinsurance import ExcessOfLoss, Programme
        >>> cover = Programme({"layer": ExcessOfLoss(10, 10, reinstatements=[1])})
        >>> cover.apply_to_events([1], [20], 1).net_and_reinstatements()
        array([15.])
        """
        upfront = upfront_premiums(self._treaties, premiums, self._pure_premium)
        costs = sum(premium * self._repaid(name) for name, premium in upfront.items())
        return self._losses["net"] + costs
