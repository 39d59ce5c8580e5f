"""Weighted Sobol points of a sum. They give shares, derivatives, and quick tables of parts."""
