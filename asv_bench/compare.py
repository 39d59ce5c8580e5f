"""Measure pwl_numba beside its peers in one run, and print Markdown tables."""

import argparse
import importlib
import json
import logging
import os
import platform
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

# Linear algebra gets one thread on both sides, so that "one thread" means one.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
os.environ.pop("NUMBA_NUM_THREADS", None)

import numpy as np
import twiggy
from comparisons import report

from pwl_numba.core import vectors
from pwl_numba.core.threads import thread_count

DOCS = Path(__file__).resolve().parents[1] / "docs"
AVX2_PROCESSOR = "znver3"  # LLVM's name for one that has AVX2 and no AVX-512
SECTIONS = [
    "tvar",
    "wasserstein",
    "size",
    "joint",
    "aggregation",
    "capital",
    "lumpy",
    "reinsurance",
    "data_to_line",
    "simulation",
    "trees",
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
    """Return the processor's name, and LLVM's name for its generation."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), None)
    return f"{name or platform.processor()} ({vectors.processor()[0]})"


def vector_width():
    """Name the widest vectors that the kernels are compiled for, and give their bits."""
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return ("AVX2", 256) if name == AVX2_PROCESSOR else (name, "its own number of")
    features = vectors.processor()[1]
    widths = {"avx512f": ("AVX-512", 512), "avx2": ("AVX2", 256), "avx": ("AVX", 256)}
    return next((w for name, w in widths.items() if features.get(name)), (platform.machine(), 128))


def duels_under_avx2(options):
    """Run the same sections in a process where numba, NumPy and OpenBLAS do without AVX-512."""
    found = np.show_config(mode="dicts")["SIMD Extensions"]["found"]
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "NUMBA_CPU_NAME": AVX2_PROCESSOR,
            "NUMBA_CPU_FEATURES": "",
            "NUMBA_CACHE_DIR": folder,
            "NPY_DISABLE_CPU_FEATURES": " ".join(f for f in found if "512" in f or f == "X86_V4"),
            "OPENBLAS_CORETYPE": "Haswell",
        }
        path = Path(folder, "duels.json")
        flags = [*options.sections, "--data", options.data, "--json", path]
        subprocess.run(
            [sys.executable, __file__, *flags],
            env=os.environ | settings,
            stdout=subprocess.DEVNULL,
            check=True,
        )
        return [report.Duel(**duel) for duel in json.loads(path.read_text("utf-8"))]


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
    parser.add_argument("--json", type=Path, help="where to store the leading table's figures")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")
    if options.write and options.sections:
        parser.error("--write replaces the whole page, so it needs every section")
    options.figure = options.figure or (DOCS / "figures/size.png" if options.write else None)
    logging.disable(logging.WARNING)
    width, bits = vector_width()
    narrow = duels_under_avx2(options) if width == "AVX-512" else []
    for section in options.sections or SECTIONS:
        print(f"measuring {section} with {width}", file=sys.stderr)
        module = importlib.import_module(f"comparisons.{section}")
        twiggy.emitters.clear()  # gemact reports each step
        module.run(options)
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    parts = {
        "headline": report.headline(narrow, width),
        "machine": f"Measured on {processor()}, with vectors of {bits} bits ({width}) and "
        f"{thread_count()} threads. Python {platform.python_version()}; {versions}.",
        "details": "\n\n".join(report.DETAILS),
    }
    print("\n\n".join(parts.values()))
    if options.json:
        options.json.write_text(json.dumps([duel._asdict() for duel in report.DUELS]), "utf-8")
    if options.write:
        report.fill(DOCS / "performance.md", parts)
        report.chart(DOCS / "figures/speed.png", narrow, width)


if __name__ == "__main__":
    main()
