"""Sums that need no approximation: of comonotone risks, and of a few discrete ones."""
