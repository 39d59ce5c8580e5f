"""Pictures of a distribution: with matplotlib, or as a small SVG that needs nothing."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np

from pwl_numba.core import checks
from pwl_numba.core.extras import require
from pwl_numba.core.jit import Floats
from pwl_numba.core.text_tables import as_html

_MOST_POINTS = 4000
CAPITAL_LEVEL = 0.995


def _thinned(x: Floats, y: Floats, most: int) -> tuple[Floats, Floats]:
    """Keep about `most` points of a long curve, with all those of its two ends."""
    if x.size <= most:
        return x, y
    ends = np.geomspace(1, x.size, most // 4).astype(int) - 1
    even = np.linspace(0, x.size - 1, most // 2).astype(int)
    keep = np.unique(np.concatenate((ends, even, x.size - 1 - ends)))
    return x[keep], y[keep]


def _subdivided(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Add points along each line, which curves on a logarithmic axis."""
    places = np.arange(16 * (x.size - 1) + 1) / 16
    return np.interp(places, np.arange(x.size), x), np.interp(places, np.arange(x.size), y)


def _fit_long_tail(ax: Any, x: Floats, y: Floats) -> None:
    """Make the x axis logarithmic if losses reach far beyond the median of the positive ones."""
    middle = np.interp((1 + y[x <= 0].max(initial=0)) / 2, y, x)
    if x[0] >= 0 and x[-1] > 100 * middle > 0:
        first, last = np.floor(np.log10([middle, x[-1]]))
        ax.set_xscale("symlog", linthresh=10**first, linscale=0.7)
        ax.set_xticks([0, *10 ** np.arange(first, last + 1, 1 + (last - first) // 8)])
        ax.tick_params(axis="x", which="minor", bottom=False)
        ax.set_xlim(0, 2 * x[-1])


def draw(x: Floats, y: Floats, label: str, sample: Floats | None, ax: Any, tail: bool) -> Any:
    """Draw a cdf, or its upper tail, over that of a sample."""
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")
    if sample is not None and sample.size:
        levels = np.repeat(np.arange(sample.size + 1) / sample.size, 2)[1:-1]
        steps, levels = _thinned(np.repeat(np.sort(sample), 2), levels, _MOST_POINTS)
        ax.plot(steps, 1 - levels if tail else levels, color="0.75", linewidth=4, label="sample")
    x, y = _thinned(x, y, _MOST_POINTS)
    style: dict[str, Any] = {"marker": "o", "markersize": 3} if x.size <= 150 else {}
    _fit_long_tail(ax, x, y)
    if tail:
        ax.set_yscale("log", nonpositive="mask")
    if tail or ax.get_xscale() != "linear":
        x, y = _subdivided(x, y)
        style["markevery"] = 16
    ax.plot(x, 1 - y if tail else y, linewidth=1.3, label=label, **style)
    ax.set(xlabel="x", ylabel="P(X > x)" if tail else "P(X ≤ x)")
    ax.grid(alpha=0.3)
    if sample is not None:
        ax.legend()
    return ax


def return_periods(years: float, observed: float) -> Floats:
    """Return the periods at which a curve is drawn, up to `years` or those `observed`."""
    return np.geomspace(1, max(min(checks.as_positive(years, "years"), observed), 2), 300)[1:]


def draw_return_curves(years: Floats, curves: dict[Any, Floats], ax: Any) -> Any:
    """Draw named curves against the return period."""
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")
    lines = [ax.semilogx(years, values, label=str(name))[0] for name, values in curves.items()]
    period = round(1 / (1 - CAPITAL_LEVEL))
    if years[-1] >= period * (1 - 1e-9):
        ax.vlines(period, 0, 1, "0.4", "dotted", transform=ax.get_xaxis_transform(), linewidth=1)
        ax.text(period, 1.01, f"1 in {period}", transform=ax.get_xaxis_transform(), ha="center")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.yaxis.set_major_formatter("{x:,.12g}")
    ax.set(xlabel="return period, years", ylabel="loss")
    ax.grid(alpha=0.3)
    for text in ax.legend(lines, list(map(str, curves)), fontsize="small").get_texts():
        text.set_parse_math(False)
    return ax


def span(low: float, high: float, digits: int = 5) -> str:
    """Write an interval, rounded outwards."""
    ends = (
        Context(digits, rounding).create_decimal_from_float(float(end))
        for end, rounding in ((low, ROUND_FLOOR), (high, ROUND_CEILING))
    )
    return "[{:.{n}g}, {:.{n}g}]".format(*map(float, ends), n=digits)


def draw_bounds(ax: Any, levels: Floats, intervals: Floats, tail: bool) -> None:
    """Shade where the sample's quantiles are proven to be, and name the intervals at one level."""
    at = intervals[:, levels == CAPITAL_LEVEL].ravel()
    var, tvar = span(at[0], at[1], 4), span(at[2], at[3], 4)
    label = f"proven at {CAPITAL_LEVEL:.1%}:\nVaR in {var}\nTVaR in {tvar}"
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    band = np.clip(intervals[:2], *limits["xlim"])
    colour = ax.lines[-1].get_color()
    ax.fill_betweenx(
        1 - levels if tail else levels, *band, color=colour, alpha=0.2, linewidth=0, label=label
    )
    ax.set(**limits)
    ax.legend(fontsize="small")


def table(levels: Floats, var: Floats, tvar: Floats, intervals: Floats) -> str:
    """Return VaR and TVaR with their intervals, as HTML."""
    rows = [("level", "VaR", "the sample's is in", "TVaR", "the sample's is in")]
    for level, v, t, ends in zip(levels, var, tvar, intervals.T, strict=True):
        rows.append((f"{level:g}", f"{v:.5g}", span(*ends[:2]), f"{t:.5g}", span(*ends[2:])))
    return as_html(rows)


def svg(x: Floats, y: Floats) -> str:
    """Return a sketch of a cdf. A long tail is cut at the 99% level, so that the body shows."""
    low, high = x[0], x[-1]
    body = np.interp([0.01, 0.99], y, x)
    if 0 < 5 * (body[1] - body[0]) < high - low:
        low, high = low if body[0] - low < body[1] - body[0] else body[0], body[1]
    x, y = _thinned(x, y, 400)
    across = np.clip((x - low) / (high - low), -1e3, 1e3) if high > low else np.full(x.size, 0.5)
    points = " ".join(f"{340 * a:.1f},{122 - 120 * b:.1f}" for a, b in zip(across, y, strict=True))
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" width="380" height="150" font-size="11" '
        'font-family="sans-serif" fill="currentColor" role="img" aria-label="cdf">'
        '<path d="M25 5V127H365" fill="none" stroke="#999"/>'
        f'<svg x="24" y="5" width="342" height="124" viewBox="-1 0 342 124"><polyline '
        f'points="{points}" fill="none" stroke="#1f77b4" stroke-width="2"/></svg>'
        '<text x="12" y="12">1</text><text x="12" y="128">0</text>'
        f'<text x="25" y="143">{low:.4g}</text>'
        f'<text x="365" y="143" text-anchor="end">{high:.4g}</text></svg>'
    )
