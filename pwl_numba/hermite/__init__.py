"""Smooth densities under constraints, by Hermite expansion (Marumo and Wolff, 2015)."""
