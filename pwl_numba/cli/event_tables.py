"""Report the aggregate and the occurrence curve of a table of events with rates."""

from argparse import Namespace
from typing import Any

import numpy as np

import pwl_numba as pwl
from pwl_numba.cli import console, report
from pwl_numba.core.checks import prefixed
from pwl_numba.core.extras import require

_CURVES = "aggregate", "aggregate_tvar", "occurrence", "occurrence_tvar"


def models(tables: dict[str, dict[str, Any]], arguments: Namespace) -> dict[str, Any]:
    """Return the compound of each group of events."""
    found = {}
    for name, table in tables.items():
        with prefixed(f"{name}: "):
            try:
                found[name] = pwl.Compound.from_events(
                    **table, rtol=arguments.rtol, cap_sd=arguments.cap_sd
                )
            except ValueError as error:
                raise ValueError(str(error).replace("cap_sd=True", "--cap-sd")) from error
    return found


def figures(year: Any, periods: list[float]) -> dict[str, Any]:
    """Return what is reported of one compound."""
    years = np.array(sorted(periods or report.RETURN_PERIODS[:-1]), float)
    dists = year, year.largest_claim
    curves = [dist.return_level(years, kind) for dist in dists for kind in ("value", "tvar")]
    return {
        "rate": year.severity.total_rate,
        "mean": year.mean(),
        "std": year.std(),
        "return_periods": years.tolist(),
        **{name: values.tolist() for name, values in zip(_CURVES, curves, strict=True)},
    }


def write(found: dict[str, dict[str, Any]], as_json: bool) -> None:
    """Write the figures of each group."""
    if as_json:
        report.print_json(found)
        return
    for name, each in found.items():
        console.say(
            f"{name}: {each['rate']:.7g} events a year; mean loss {each['mean']:.7g}, standard "
            f"deviation {each['std']:.7g}"
        )
        labels = (f"{years:g}" for years in each["return_periods"])
        rows = zip(labels, *(each[key] for key in _CURVES), strict=True)
        console.table([("years", "aggregate", "mean beyond", "occurrence", "mean beyond"), *rows])


def picture(years: dict[str, Any], path: str) -> None:
    """Draw both curves of each group."""
    figure = require("matplotlib.figure", "plot").Figure((7, 4 * len(years)), layout="constrained")
    for ax, (name, year) in zip(
        figure.subplots(len(years), squeeze=False)[:, 0], years.items(), strict=True
    ):
        year.plot_exceedance(ax=ax).set_title(name, parse_math=False)
    report.save_figure(figure, path)
