"""Computed figures beside simulated ones."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pwl_numba.core import text_tables
from pwl_numba.core.extras import require
from pwl_numba.core.naming import public


class Finding(NamedTuple):
    """One figure of one node."""

    node: str
    figure: str
    computed: float
    error: float
    simulated: float
    standard_error: float
    agrees: bool
    note: str = ""  #: why it could not be checked


@public()
class CrossCheck:
    """Each node's computed mean, VaR and TVaR beside simulated ones, from `cross_check`.

    Examples
    --------
    >>> from scipy import stats
    >>> import pwl_numba as pwl
    >>> check = pwl.Compound(stats.poisson(3), stats.expon()).cross_check(0.99, 100_000)
    >>> check.agrees, check.p, check.years
    (True, 0.99, 100000)
    """

    def __init__(self, p: float, years: int, rows: Sequence[Sequence[Any]]) -> None:
        self._p, self._years, self._findings = p, years, [Finding(*row) for row in rows]

    def __reduce__(self) -> Any:
        return CrossCheck, (self._p, self._years, list(map(tuple, self._findings)))

    @property
    def p(self) -> float:
        """The level of VaR and TVaR."""
        return self._p

    @property
    def years(self) -> int:
        """The number of simulated years."""
        return self._years

    @property
    def agrees(self) -> bool:
        """Whether no figure differs by more than chance and its stated error explain."""
        return all(each.agrees for each in self._findings)

    def to_frame(self) -> Any:
        """Return a pandas data frame with a row for each node and figure.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> list(pwl.Compound(2, 5).cross_check(0.9, 1000).to_frame())
        ['computed', 'error', 'simulated', 'standard_error', 'agrees', 'note']
        """
        return require("pandas", "tables").DataFrame(self._findings).set_index(["node", "figure"])

    def _rows(self) -> list[list[str]]:
        rows = [["node", "figure", "computed", "error", "simulated", "standard error", "verdict"]]
        for each in self._findings:
            figure = each.figure if each.figure == "mean" else f"{each.figure}({self._p:g})"
            spread = "" if math.isnan(each.standard_error) else f"{each.standard_error:.2g}"
            numbers = f"{each.computed:.6g}", f"{each.error:.2g}", f"{each.simulated:.6g}", spread
            verdict = (each.note or "agrees") if each.agrees else "DIFFERS"
            rows.append([each.node if each.figure == "mean" else "", figure, *numbers, verdict])
        return rows

    def _summary(self) -> str:
        differing = sum(not each.agrees for each in self._findings)
        verb = "differs" if differing < 2 else "differ"
        summary = (
            f"{differing or 'None'} of {len(self._findings)} figures {verb} from "
            f"{self._years:,} simulated years"
        )
        unchecked = sum(bool(each.note) for each in self._findings)
        return f"{summary}; {unchecked} could not be checked" if unchecked else summary

    def __repr__(self) -> str:
        return f"{text_tables.as_text(self._rows())}\n{self._summary()}"

    def _repr_html_(self) -> str:
        return f"{text_tables.as_html(self._rows())}<p>{self._summary()}</p>"
