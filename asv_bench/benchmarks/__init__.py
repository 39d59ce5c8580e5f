"""Benchmarks that asv tracks from commit to commit."""
