"""Sums of dependent risks."""
