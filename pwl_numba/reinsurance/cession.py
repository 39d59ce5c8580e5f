"""What a programme makes of a model of the year's claims."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pwl_numba.aggregation.models.compound import as_compounds, joined
from pwl_numba.core import checks, text_tables
from pwl_numba.core.cached import Memo
from pwl_numba.core.composite import Composite, alike
from pwl_numba.core.extras import require
from pwl_numba.core.naming import public
from pwl_numba.core.progress import Progress
from pwl_numba.distributions.base import Distribution, plot_return_curves
from pwl_numba.distributions.plotting import CAPITAL_LEVEL
from pwl_numba.reinsurance.periods import CededPeriods
from pwl_numba.reinsurance.premiums import upfront_premiums
from pwl_numba.reinsurance.simulated import simulated_periods
from pwl_numba.reinsurance.stages import checked_stages, column_names
from pwl_numba.reinsurance.treaties import Treaty, unknown_treaty
from pwl_numba.reinsurance.year import CededYear
from pwl_numba.risks.adapted import distribution_of, mixture

_COLUMNS = "mean", "std", "VaR", "TVaR", "attach", "exhaust", "premium"
_LEAST_CHANCE = 1e-9  # a remote chance of a treaty paying needs no digits of its own


class _Lazy(Mapping[str, Any]):
    """A mapping whose values are computed when they are first asked for."""

    def __init__(self, names: Sequence[str], make: Callable[[str], Any]) -> None:
        self._names, self._make = names, make

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(unknown_treaty(name, self._names))
        return self._make(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))


def _chance_above(dist: Distribution, x: float) -> float:
    return round(dist._sf_within(x, _LEAST_CHANCE), 9)


def _claims_of(gross: Distribution, name: str) -> list[tuple[float, Any]]:
    """Return the gross loss as a mixture of compounds, which the named treaty needs."""
    if (compounds := as_compounds(gross)) is None:
        remedy = "for one claim a year, pass Compound(1, severity)"
        if gross._is_estimate:
            remedy = "apply the programme to each Compound that it is made of"
        raise TypeError(
            f"{name!r} applies to each claim, so apply needs a Compound, or a multiple or a "
            f"mixture of compounds, not {gross._title():.60}; {remedy}"
        )
    return joined(compounds)


@public("pwl_numba.reinsurance")
class Cession(Composite):
    """A year's gross, ceded and net losses, from `Programme.apply`.

    Each is a distribution that can be a risk in a `RiskSum`, and each is computed only when it is
    asked for. The net is of losses only: premiums are not in it.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> from pwl_numba.reinsurance import Programme, StopLoss
    >>> Programme({"stop": StopLoss(50, 25)}).apply(pwl.PiecewiseLinear([0, 100], [0, 1]))
              mean     std  VaR(0.995)  TVaR(0.995)  attach  exhaust  premium
    gross       50  28.868        99.5        99.75
    stop     9.375  10.975          25           25     0.5     0.25    9.375
    net     40.625  19.516        74.5        74.75
    """

    def __init__(self, stages: Sequence[Mapping[str, Treaty]], compound: Any) -> None:
        self._stages, self._memo = stages, Memo()
        self._gross = distribution_of(compound, "compound")
        self._treaties = {name: treaty for stage in stages for name, treaty in stage.items()}
        on_claims = [name for name, each in self._treaties.items() if each._terms.is_per_claim]
        models = _claims_of(self._gross, on_claims[0]) if on_claims else [(1.0, self._gross)]
        if len(models) == 1:
            self._gross = models[0][1]
        self._chances, self._models = zip(*models, strict=True)
        self._years = [CededYear(stages, model) for _, model in models]

    def __reduce__(self) -> Any:
        return Cession, (self._stages, self._gross)

    def __eq__(self, other: object) -> bool:
        return alike(self, other)

    def __hash__(self) -> int:
        return hash((tuple(self._treaties), self._gross))

    def _arguments(self) -> dict[str, Any]:
        return {"stages": self._stages, "compound": self._gross}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> "Cession":
        return cls(checked_stages(arguments["stages"]), arguments["compound"])

    def _loss(self, key: Hashable, of_year: Callable[[CededYear], Distribution]) -> Distribution:
        """Return a loss of the year, mixed over the compounds that the year may be."""

        def make() -> Distribution:
            parts = list(map(of_year, self._years))
            return parts[0] if len(parts) == 1 else mixture(parts, self._chances)

        return self._memo(key, make)

    def _ceded(self, name: str) -> Distribution:
        return self._loss(("ceded", name), lambda year: year.ceded(name))

    def _premium(self, name: str) -> float:
        mean = self._ceded(name).mean()
        if self._treaties[name]._repaid is None:
            return mean
        repaid = [year.repaid(name).mean() for year in self._years]
        return mean / (1 + float(np.dot(self._chances, repaid)))

    @property
    def gross(self) -> Distribution:
        """The year's loss before reinsurance."""
        return self._gross

    @property
    def ceded(self) -> Mapping[str, Distribution]:
        """What each treaty pays in the year, by name."""
        return _Lazy(list(self._treaties), self._ceded)

    @property
    def net(self) -> Distribution:
        """What the insurer is left with."""
        return self._loss("net", CededYear.net)

    @property
    def total_ceded(self) -> Distribution:
        """What all the treaties pay together. It keeps the dependence between them."""
        return self._loss("total", CededYear.total_ceded)

    def net_and_reinstatements(self, premiums: Mapping[str, float] | None = None) -> Distribution:
        """Return the net loss plus the reinstatement premiums of the same year.

        Parameters
        ----------
        premiums : mapping, optional
            Each treaty's quoted upfront premium, for the share that is placed. By default the
            pure premiums are used. The upfront premiums themselves are not in the result.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> from pwl_numba.reinsurance import ExcessOfLoss, Programme
        >>> cover = Programme({"layer": ExcessOfLoss(10, 10, reinstatements=[1])})
        >>> year = cover.apply(pwl.Compound(1, 15))
        >>> year.net_and_reinstatements({"layer": 4}).mean()
        12.0
        """
        upfront = upfront_premiums(self._treaties, premiums, self._premium)
        return self._loss(tuple(upfront.items()), lambda year: year.net_and_reinstatements(upfront))

    @property
    def premium(self) -> Mapping[str, float]:
        """Each treaty's upfront pure premium. With reinstatements it comes to the mean ceded."""
        return _Lazy(list(self._treaties), self._premium)

    def simulate(
        self, years: int, random_state: Any = None, *, progress: Progress | bool | None = None
    ) -> CededPeriods:
        """Simulate years, and return the gross, each treaty's loss and the net in each.

        A treaty on each claim gets the claims in random order. So this also works where the
        distributions cannot be computed. The arguments are as for `RiskSum.simulate`.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> from pwl_numba.reinsurance import ExcessOfLoss, Programme
        >>> cover = Programme({"layer": ExcessOfLoss(10, 10, reinstatements=[])})
        >>> cover.apply(pwl.Compound(2, 25)).simulate(2)
        {'gross': array([50., 50.]), 'layer': array([10., 10.]), 'net': array([40., 40.])}
        """
        models = list(zip(self._chances, self._models, strict=True))
        return simulated_periods(self._stages, models, years, random_state, progress)

    def _columns(self) -> list[str]:
        return column_names(self._stages)

    def _losses(self) -> dict[str, Distribution]:
        return {"gross": self.gross, **self.ceded, "net": self.net}

    def _table(self, p: float) -> dict[str, list[float]]:
        rows = {}
        for name, dist in self._losses().items():
            rows[name] = [
                dist.mean(),
                dist.std(),
                dist.value_at_risk(p),
                dist.tvar(p),
                *[math.nan] * 3,
            ]
            if name in self._treaties:
                _, (_, limit), share, _ = self._treaties[name]._terms
                most = share * limit
                exhaust = _chance_above(dist, most * (1 - 1e-9)) if 0 < most < math.inf else 0.0
                rows[name][-3:] = _chance_above(dist, 0.0), exhaust, self._premium(name)
        return rows

    def to_frame(self, p: float = CAPITAL_LEVEL) -> Any:
        """Return the printed table as a pandas data frame, with VaR and TVaR at level `p`.

        "attach" is the chance that a treaty pays in a year. "exhaust" is the chance that it pays
        all that it can, which is 0 if it has no limit for the year.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> from pwl_numba.reinsurance import Programme, QuotaShare
        >>> Programme({"quota": QuotaShare(0.3)}).apply(100).to_frame()["mean"].tolist()
        [100.0, 30.0, 70.0]
        """
        rows = self._table(float(checks.as_levels(checks.as_number(p, "p"))))
        return require("pandas", "tables").DataFrame(list(rows.values()), list(rows), _COLUMNS)

    def _rows(self) -> list[list[str]]:
        titles = [f"{c}({CAPITAL_LEVEL})" if "VaR" in c else c for c in _COLUMNS]
        rows = self._memo("table", lambda: self._table(CAPITAL_LEVEL)).items()
        cells = [[str(k), *("" if math.isnan(x) else f"{x:.5g}" for x in row)] for k, row in rows]
        return [["", *titles], *cells]

    def __repr__(self) -> str:
        try:
            return text_tables.as_text(self._rows())
        except ValueError as error:
            return f"Cession({list(self._treaties)}; {error})"

    def _repr_html_(self) -> str | None:
        try:
            return text_tables.as_html(self._rows())
        except ValueError:  # `repr` says why
            return None

    def plot(self, years: float = 1000, ax: Any = None) -> Any:
        """Draw the gross and the net loss against the return period, and return the axes.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> from pwl_numba.reinsurance import Programme, StopLoss
        >>> year = Programme({"stop": StopLoss(50, 25)}).apply(pwl.PiecewiseLinear([0, 99], [0, 1]))
        >>> [line.get_label() for line in year.plot().lines]
        ['gross', 'net']
        """
        return plot_return_curves({"gross": self.gross, "net": self.net}, years, ax)
