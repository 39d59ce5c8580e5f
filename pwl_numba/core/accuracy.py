"""The warnings for a result that is less accurate than was asked, and for doubtful input."""

import sys
import warnings

from numba.core.compiler_lock import global_compiler_lock

from pwl_numba.core.naming import public


@public()
class AccuracyWarning(UserWarning):
    """A result missed its tolerance, or a fit its sample; the message says how.

    Examples
    --------
    >>> import warnings
    >>> import pwl_numba as pwl
    >>> warnings.simplefilter("error", pwl.AccuracyWarning)  # makes a miss an exception
    """


@public()
class InputWarning(UserWarning):
    """An input is valid, but may not mean what was intended; the message says how to be sure.

    Examples
    --------
    >>> import warnings
    >>> import pwl_numba as pwl
    >>> warnings.simplefilter("error", pwl.InputWarning)  # makes a doubt an exception
    """


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points to the first line outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pwl_numba."):
        frame, level = frame.f_back, level + 1
    with global_compiler_lock:  # while numba compiles in another thread, it diverts warnings
        warnings.warn(message, category, stacklevel=level)
