"""Compress a table of lines together, keeping each line's share of the total's TVaR.

The rows are put in order of their totals, with `ties`, and added up in small `cells`. `runs` joins
cells for as long as every share stays within the accuracy, and proves the result. `blocks` makes
the cells of a table that is not in memory. `compressor` drives the work.
"""
