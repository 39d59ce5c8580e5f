"""Conditional quasi-Monte Carlo: one probability at a time, under any copula."""
