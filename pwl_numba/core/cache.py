"""Keep compiled code on disk, so that trouble there costs time and nothing else.

Numba's own cache misses three things: it does not notice an edited helper in another file, it
ignores a folder that cannot be written, and it raises on a damaged entry or a failed write.
"""

import contextlib
import functools
import hashlib
import re
from pathlib import Path
from typing import Any

import numba

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(
    rb"^[ \t]*(?:from (\.+|pwl_numba\b)([\w.]*) import (\([^)]*|.*)|import pwl_numba([\w.]+))", re.M
)


@functools.cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """Return the digest of a source file, and the package's files that it imports."""
    source, stems = path.read_bytes(), []
    for start, module, names, whole in _IMPORT.findall(source):
        root = path.parents[len(start) - 1] if start.startswith(b".") else _PACKAGE
        stem = root.joinpath(*(module or whole).decode().split("."))
        # An imported name may be a module too.
        stems += [stem, *(stem / name.decode() for name in re.findall(rb"\w+", names))]
    files = (each for stem in stems for each in (stem.with_suffix(".py"), stem / "__init__.py"))
    return hashlib.sha256(source).digest(), [each for each in files if each.is_file()]


@functools.cache
def fingerprint(path: Path) -> str:
    """Hash a source file with every file of the package that it imports, however indirectly."""
    found = [path]
    for each in found:  # the list grows as it is read
        found += [other for other in dict.fromkeys(_read(each)[1]) if other not in found]
    checked = repr(vars(numba.config)["BOUNDSCHECK"]).encode()
    return hashlib.sha256(checked + b"".join(_read(each)[0] for each in found)).hexdigest()[:10]


@functools.cache
def _tolerant_cache() -> Any:
    """Return a subclass of numba's cache. It builds on private parts, so this may raise."""
    from numba.core import caching, sigutils

    def accepting_read_only(base: Any) -> Any:
        class Locator(base):
            def __init__(self, function: Any, source: str) -> None:
                super().__init__(function, source)
                self._entries = f"*.{function.__qualname__}-*.nbi"

            def ensure_cache_path(self) -> None:
                try:
                    super().ensure_cache_path()
                except OSError:  # a folder that holds this very kernel need not be writable
                    if not any(Path(self.get_cache_path()).glob(self._entries)):
                        raise

            def get_source_stamp(self) -> int:
                return 0  # the fingerprint is in the name, and copying files changes their times

        return Locator

    class Implementation(caching.CompileResultCacheImpl):
        _locator_classes = [  # noqa: RUF012
            accepting_read_only(each) if issubclass(each, caching._SourceFileBackedLocatorMixin)
            else each
            for each in caching.CompileResultCacheImpl._locator_classes
        ]  # fmt: skip

    class Cache(caching.FunctionCache):
        _impl_class = Implementation

        def load_overload(self, signature: Any, *arguments: Any) -> Any:
            try:
                found = super().load_overload(signature, *arguments)
                # Two processes that save different signatures at once can choose the same file.
                asked = sigutils.normalize_signature(signature)[0]
                return found if found is None or found.signature.args == asked else None
            except Exception:  # unpickling a damaged file can raise anything
                with contextlib.suppress(OSError):
                    self.flush()  # an empty index, which the next save can add to
                return None

        def save_overload(self, *arguments: Any) -> None:
            with contextlib.suppress(Exception):
                super().save_overload(*arguments)

    return Cache


def attach(dispatcher: Any, function: Any) -> None:
    """Give a compiled function the best cache that is to be had, which may be none."""
    try:
        # Numba names the entry after __qualname__, so an edit to any helper retires it.
        function.__qualname__ += "_" + fingerprint(Path(function.__code__.co_filename))
    except OSError:  # no source file
        return
    try:
        if not hasattr(dispatcher, "_cache"):
            raise AttributeError("numba keeps its cache elsewhere")
        dispatcher._cache = _tolerant_cache()(function)
    except Exception:  # nowhere to write, or a numba whose private parts have changed
        with contextlib.suppress(OSError, RuntimeError):
            dispatcher.enable_caching()


def could_hold(dispatcher: Any) -> bool:
    """Tell whether a function has a cache on disk at all."""
    return hasattr(getattr(dispatcher, "_cache", None), "_cache_file")


def holds(dispatcher: Any) -> bool:
    """Tell whether the disk has compiled code for a function. If in doubt, say that it has."""
    try:
        return could_hold(dispatcher) and bool(dispatcher._cache._cache_file._load_index())
    except Exception:  # a damaged index, or a numba whose private parts have changed
        return True
