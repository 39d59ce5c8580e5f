"""The ways to find the distribution of a total. `base` is the interface and `table` the list."""
