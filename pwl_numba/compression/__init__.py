"""Compress a sample to a piecewise linear distribution with a certificate."""
