"""Measure pwl_numba beside its peers in one run, and print Markdown tables."""

import argparse
import importlib
import platform
from importlib import metadata
from pathlib import Path

from pwl_numba.core.threads import thread_count

SECTIONS = ["tvar", "wasserstein", "size", "aggregation", "hermite", "large_data"]
PACKAGES = [
    "numba",
    "numpy",
    "scipy",
    "fastdigest",
    "crick",
    "datasketches",
    "gemact",
    "KDEpy",
    "pandas",
]


def processor():
    """Return the processor's name."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next(
        (line.split(": ")[1] for line in lines if "model name" in line), platform.processor()
    )


def main():
    """Run the chosen sections."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}"
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=Path(__file__).resolve().parents[2] / "shared" / "data",
        help="the folder of real data; rows that need it are left out without it",
    )
    parser.add_argument("--figure", type=Path, help="where to draw error against size")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    print(
        f"Measured on {processor()}, {thread_count()} threads, Python {platform.python_version()}; "
        f"{versions}."
    )
    for section in options.sections or SECTIONS:
        importlib.import_module(f"comparisons.{section}").run(options)


if __name__ == "__main__":
    main()
