"""Write to the terminal. Control characters in users' text are shown, never obeyed."""

import sys
import time
from collections.abc import Sequence
from typing import Any, TextIO


def _write(stream: TextIO, text: str) -> None:
    visible = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    encoding = stream.encoding or "utf-8"
    stream.write(visible.encode(encoding, "backslashreplace").decode(encoding) + "\n")


def say(text: str = "") -> None:
    """Write one line of a result."""
    _write(sys.stdout, text)


def note(text: str) -> None:
    """Write one line to standard error."""
    if sys.stderr.isatty():
        sys.stderr.write("\r\x1b[K")
    _write(sys.stderr, f"pwl-numba: {text}")


def table(rows: Sequence[Sequence[Any]]) -> None:
    """Write labelled rows of numbers in aligned columns."""
    texts = [[c if isinstance(c, str) else f"{c:.7g}" for c in row] for row in rows]
    first, *widths = (max(map(len, column)) + 3 for column in zip(*texts, strict=True))
    for label, *cells in texts:
        say(f"  {label:<{first}}" + "".join(map(str.rjust, cells, widths)))


class Progress:
    """A status line on a terminal, and nothing anywhere else."""

    def __init__(self) -> None:
        self._due = 0.0

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self.show("", force=True)

    def show(self, text: str, force: bool = False) -> None:
        """Replace the line, at most five times a second."""
        if sys.stderr.isatty() and (force or time.monotonic() >= self._due):
            self._due = time.monotonic() + 0.2
            sys.stderr.write(f"\r\x1b[K{text}")
            sys.stderr.flush()


def show_compiling(is_compiling: bool) -> None:
    """Say on a terminal why there is a wait, or take that line away."""
    Progress().show("compiling, which happens once" if is_compiling else "")
