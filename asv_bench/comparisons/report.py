"""Collect the results of a run, and lay them out as Markdown and as a chart."""

import re
from typing import NamedTuple

import numpy as np


class Duel(NamedTuple):
    """Our task beside a peer. Each list has an entry for each case of the task."""

    task: str
    peer: str
    seconds: list[float]  #: ours, on all threads
    alone: list[float]  #: the peer's time over ours on one thread
    together: list[float]  #: and over ours on all


DUELS: list[Duel] = []
DETAILS: list[str] = []


def _text(cell):
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:,.0f}" if cell >= 999.5 else f"{cell:.3g}"


def _markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(_text, line)) + " |" for line in lines)


def table(title, header, rows):
    """Add a table to the details."""
    DETAILS.append(f"### {title}\n\n{_markdown(header, rows)}")


def _span(values):
    ends = (_text(float(f"{value:.2g}")) for value in (min(values), max(values)))
    return "–".join(dict.fromkeys(ends))


def _ratios(narrow, width):
    """Return each column of ratios by its title. `narrow` are the duels under AVX2, if any."""
    return {
        **({"One thread, AVX2": [d.alone for d in narrow]} if narrow else {}),
        f"One thread, {width}": [d.alone for d in DUELS],
        f"All threads, {width}": [d.together for d in DUELS],
    }


def headline(narrow, width):
    """Return the table of all duels."""
    ratios = _ratios(narrow, width)
    rows = [
        [d.task, _span(1000 * np.array(d.seconds)), d.peer, *(_span(each) + "×" for each in own)]
        for d, *own in zip(DUELS, *ratios.values(), strict=True)
    ]
    return _markdown(["Task", "Our ms", "Peer", *ratios], rows)


def chart(path, narrow, width):
    """Draw each duel's least favourable case."""
    from matplotlib.figure import Figure

    figure = Figure((9, 1.2 + 0.36 * len(DUELS)), layout="constrained")
    ax, places, ratios = figure.subplots(), np.arange(len(DUELS)), _ratios(narrow, width)
    height = 0.78 / len(ratios)
    for k, (label, column) in enumerate(ratios.items()):
        shift, least = (k + 0.5) * height - 0.39, np.array([min(each) for each in column])
        ax.barh(places + shift, least - 1, height, left=1, label=label)
    names = [f"{duel.task}\nagainst {duel.peer}".replace("`", "") for duel in DUELS]
    ax.set_yticks(places, names, fontsize=8)
    ax.set(xscale="log", xlabel="times as fast as the peer", ylim=(len(DUELS) - 0.4, -0.6))
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.axvline(1, color="k", linewidth=0.8)
    ax.grid(axis="x", alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def fill(page, parts):
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` in a page."""
    text = page.read_text("utf-8")
    for name, part in parts.items():
        block = f"<!-- {name} -->\n\n{part}\n\n<!-- end -->"
        text = re.sub(f"<!-- {name} -->.*?<!-- end -->", lambda _, b=block: b, text, flags=re.S)
    page.write_text(text, "utf-8")
