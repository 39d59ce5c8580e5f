"""What a programme makes of a model of the year's claims."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pwl_numba.aggregation.models.compound import Compound, as_compound, of_each_claim
from pwl_numba.aggregation.portfolios.annual import BY_SIMULATION
from pwl_numba.core import checks, text_tables
from pwl_numba.core.cached import Memo
from pwl_numba.core.composite import Composite, alike
from pwl_numba.core.extras import require
from pwl_numba.core.naming import public
from pwl_numba.distributions.base import Distribution
from pwl_numba.distributions.marginals.mapped import Ramp
from pwl_numba.distributions.plotting import CAPITAL_LEVEL, draw_return_curves
from pwl_numba.distributions.transforms.ramp import Layers
from pwl_numba.reinsurance.net import left_by
from pwl_numba.reinsurance.stages import checked_stages
from pwl_numba.reinsurance.treaties import WHOLE, Treaty, paid
from pwl_numba.risks.adapted import distribution_of

_COLUMNS = "mean", "std", "VaR", "TVaR", "attach", "exhaust", "premium"
_LEAST_CHANCE = 1e-9  # a remote chance of a treaty paying needs no digits of its own


class _Lazy(Mapping[str, Any]):
    """A mapping whose values are computed when they are first asked for."""

    def __init__(self, names: Sequence[str], make: Callable[[str], Any]) -> None:
        self._names, self._make = names, make

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(f"no treaty is named {name!r}; the names are {list(self._names)}")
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


def _claims_of(gross: Distribution, name: str) -> Compound:
    """Return the gross loss as single claims, which the named treaty needs."""
    if (compound := as_compound(gross)) is None:
        remedy = "for one claim a year, pass Compound(1, severity)"
        if gross._is_estimate:
            remedy = "apply the programme to each Compound that it is made of"
        raise TypeError(
            f"{name!r} applies to each claim, so apply needs a Compound or a multiple of one, "
            f"not {gross._title():.60}; {remedy}"
        )
    return compound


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
        self._treaties = {
            name: (k, t) for k, stage in enumerate(stages) for name, t in stage.items()
        }
        self._depth, annual = 0, None  # the stages that need single claims
        for name, (number, treaty) in self._treaties.items():
            if treaty._terms.each != WHOLE:
                self._depth = number + 1
                self._gross = _claims_of(self._gross, name)
                if annual is not None and self._treaties[annual][0] < number:
                    raise ValueError(
                        f"{name!r} applies to each claim, but follows {annual!r}, which has annual "
                        "terms. What those leave of a claim depends on the order of the claims, so "
                        f"it cannot be computed; put both in one stage, or {BY_SIMULATION}"
                    )
            if annual is None and treaty._terms.year != WHOLE and treaty._terms.share:
                annual = name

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

    def _before(self, number: int) -> Any:
        """Return the loss that a stage sees."""

        def make() -> Distribution:
            stage = [treaty._terms for treaty in self._stages[number - 1].values()]
            return left_by(stage, self._before(number - 1), number < self._depth)

        return self._memo(number, make) if number else self._gross

    def _subject(self, name: str) -> Distribution:
        """Return the year's total to which a treaty's annual terms apply."""
        number, treaty = self._treaties[name]
        if (each := treaty._terms.each) == WHOLE:
            return self._before(number)
        step = Layers(*paid(each))
        return self._memo(("subject", name), lambda: of_each_claim(self._before(number), step))

    def _ceded(self, name: str) -> Distribution:
        number, treaty = self._treaties[name]
        each, year, share = treaty._terms

        def make() -> Distribution:
            if year == WHOLE != each:
                return of_each_claim(self._before(number), Layers(*paid(each, share)))
            return self._subject(name)._derived(Layers(*paid(year, share)))

        return self._memo(("ceded", name), make)

    def _premium(self, name: str) -> float:
        treaty = self._treaties[name][1]
        mean, prices = self._ceded(name).mean(), getattr(treaty, "reinstatements", None) or ()
        if not any(prices):
            return mean
        (_, limit), (deductible, _), _ = treaty._terms
        knots = deductible + limit * np.arange(len(prices) + 1)
        repaid = Ramp.through(knots, 0.0, np.array([0, *prices, 0]) / max(prices))
        return mean / (
            1 + self._subject(name)._derived(Layers(*repaid)).mean() * max(prices) / limit
        )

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
        return self._before(len(self._stages))

    @property
    def premium(self) -> Mapping[str, float]:
        """Each treaty's upfront pure premium. With reinstatements it comes to the mean ceded."""
        return _Lazy(list(self._treaties), self._premium)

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
                _, (_, limit), share = self._treaties[name][1]._terms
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
        periods = np.geomspace(1, max(checks.as_positive(years, "years"), 2), 300)[1:]
        curves = {"gross": self.gross, "net": self.net}
        return draw_return_curves(
            periods, {k: d._return_curves(periods)[0] for k, d in curves.items()}, ax
        )
