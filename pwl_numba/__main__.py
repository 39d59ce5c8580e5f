"""Run the command line as ``python -m pwl_numba``."""

import sys

from pwl_numba.cli import main

if __name__ == "__main__":
    sys.exit(main())
