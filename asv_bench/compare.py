"""Measure pwl_numba beside its peers in one run, and print Markdown tables."""

import argparse
import importlib
import logging
import os
import platform
import sys
from importlib import metadata
from pathlib import Path

# Linear algebra gets one thread on both sides, so that "one thread" means one.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
os.environ.pop("NUMBA_NUM_THREADS", None)

import twiggy
from comparisons import report

from pwl_numba.core import vectors
from pwl_numba.core.threads import thread_count

DOCS = Path(__file__).resolve().parents[1] / "docs"
SECTIONS = [
    "tvar",
    "wasserstein",
    "size",
    "joint",
    "aggregation",
    "capital",
    "lumpy",
    "reinsurance",
    "hermite",
    "large_data",
    "papers",
]
PACKAGES = [
    "numba",
    "numpy",
    "scipy",
    "fastdigest",
    "crick",
    "datasketches",
    "ddsketch",
    "gemact",
    "aggregate",
    "openturns",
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


def vector_width():
    """Describe the widest vectors that the kernels were compiled for."""
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return f"the width that {name} has"
    features = vectors.processor()[1]
    widths = {"avx512f": "512 bits (AVX-512)", "avx2": "256 bits (AVX2)", "avx": "256 bits (AVX)"}
    return next((text for name, text in widths.items() if features.get(name)), "128 bits")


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
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")
    if options.write and options.sections:
        parser.error("--write replaces the whole page, so it needs every section")
    options.figure = options.figure or (DOCS / "figures/size.png" if options.write else None)
    logging.disable(logging.WARNING)
    for section in options.sections or SECTIONS:
        print(f"measuring {section}", file=sys.stderr)
        module = importlib.import_module(f"comparisons.{section}")
        twiggy.emitters.clear()  # gemact reports each step
        module.run(options)
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    parts = {
        "headline": report.headline(),
        "machine": f"Measured on {processor()}, with vectors of {vector_width()} and "
        f"{thread_count()} threads. Python {platform.python_version()}; {versions}.",
        "details": "\n\n".join(report.DETAILS),
    }
    print("\n\n".join(parts.values()))
    if options.write:
        report.fill(DOCS / "performance.md", parts)
        report.chart(DOCS / "figures/speed.png")


if __name__ == "__main__":
    main()
