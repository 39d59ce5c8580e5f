"""The ``pwl-numba`` command: a thin layer over the library."""

import os
import sys
from collections.abc import Sequence

from pwl_numba.cli import commands, console
from pwl_numba.cli.arguments import parser
from pwl_numba.core.jit import when_compiling

_MOST_NOTES = 30


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 1 if `verify` finds a breach, 2 on an error."""
    arguments = parser().parse_args(argv)
    arguments.notes = []  # shown only on success, so that an error stays one line
    arguments.single = set()  # the columns that a file holds in single precision
    try:
        with when_compiling(console.show_compiling):
            status = getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
        for text in arguments.notes[:_MOST_NOTES]:
            console.note(text)
        if len(arguments.notes) > _MOST_NOTES:
            console.note(f"and {len(arguments.notes) - _MOST_NOTES:,} more such notes")
        return status or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        console.note("interrupted")
        return 130
    except OSError as error:
        console.note(
            f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}"
        )
    except (ImportError, TypeError, ValueError) as error:
        console.note(f"error: {error}")
    except MemoryError:
        console.note("error: out of memory; verify and --method paper hold a whole column")
    return 2
