"""Quantiles and risk measures from a method that gives one probability at a time."""
