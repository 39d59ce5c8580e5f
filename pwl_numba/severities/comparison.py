"""Families of claim sizes side by side, each fitted to the same claims."""

import math
from collections.abc import Sequence
from typing import Any

from pwl_numba.core import text_tables
from pwl_numba.core.extras import require
from pwl_numba.core.naming import public
from pwl_numba.severities import plots
from pwl_numba.severities.fitted import FittedSeverity

_DRAWN = 3  # families


def _score(fit: FittedSeverity) -> float:
    records = fit._records
    # Without a threshold, a Pareto's scale is estimated too: it is the least claim.
    has_hidden_scale = not fit._family.has_location and not records.threshold.all()
    count = len(fit.parameters) + has_hidden_scale
    return fit.log_likelihood - count * math.log(records.values.size) / 2


@public("pwl_numba.severities")
class SeverityComparison:
    """The families that `compare` fitted, from the best down.

    The score is the log-likelihood less half the logarithm of the number of claims for each
    parameter. That is the Bayesian information criterion, over -2.

    Examples
    --------
    >>> import pwl_numba as pwl
    >>> found = pwl.severities.compare(pwl.examples.pareto(2000))
    >>> found.best.family, list(found.severities["gamma"].parameters)
    ('lomax', ['shape', 'scale'])
    """

    def __init__(self, fits: Sequence[FittedSeverity]) -> None:
        # A fit at a boundary is nearly a member of a simpler family, so it loses a tie.
        self._fits = sorted(
            fits, key=lambda fit: 0.01 * fit._likelihood.is_at_boundary - _score(fit)
        )

    @property
    def best(self) -> FittedSeverity:
        """The fit with the highest score."""
        return self._fits[0]

    @property
    def severities(self) -> dict[str, FittedSeverity]:
        """Each family's fit, by name."""
        return {fit.family: fit for fit in self._fits}

    def _table(self) -> dict[str, tuple[Any, ...]]:
        return {
            fit.family: (fit, fit.log_likelihood, _score(fit), ", and ".join(fit._doubts()))
            for fit in self._fits
        }

    def to_frame(self) -> Any:
        """Return a pandas data frame with a row for each family.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> list(pwl.severities.compare(pwl.examples.pareto(200)).to_frame())
        ['severity', 'log_likelihood', 'score', 'note']
        """
        columns = ["severity", "log_likelihood", "score", "note"]
        frame = require("pandas", "tables").DataFrame.from_dict(
            self._table(), "index", columns=columns
        )
        return frame.rename_axis("family")

    def _rows(self) -> list[list[str]]:
        rows = [["family", "parameters", "log-likelihood", "score", "note"]]
        for name, (fit, likelihood, score, note) in self._table().items():
            parameters = ", ".join(f"{key} {value:.4g}" for key, value in fit.parameters.items())
            rows.append([name, parameters, f"{likelihood:.1f}", f"{score:.1f}", note])
        return rows

    def __repr__(self) -> str:
        return text_tables.as_text(self._rows())

    def _repr_html_(self) -> str:
        return text_tables.as_html(self._rows())

    def plot(self, ax: Any = None) -> Any:
        """Draw the tail of the claims and of the best three families; return the axes.

        Examples
        --------
        >>> import pwl_numba as pwl
        >>> pwl.severities.compare(pwl.examples.pareto(200)).plot().get_yscale()
        'log'
        """
        best = {fit.family: fit for fit in self._fits[:_DRAWN]}
        return plots.draw_fits(ax or plots.new_axes(1), self.best._records, best, True)
