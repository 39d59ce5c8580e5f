"""Certificates, and the intervals that follow from them."""
