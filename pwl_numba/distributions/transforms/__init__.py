"""Exact transforms of distributions. Each is one class, in a file of its own."""

import importlib
import pkgutil

# Importing a transform's file is what lets pickles and stored models name it.
for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
