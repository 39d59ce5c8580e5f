"""Simulate years from any model. It knows the tree, and nothing of the methods of aggregation."""
