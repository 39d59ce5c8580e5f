"""Totals that need no lattice and no sampling: transforms, extreme copulas, short lists."""
