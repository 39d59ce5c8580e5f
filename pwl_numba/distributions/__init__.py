"""The shared interface, `PiecewiseLinear`, samples, and distances between them."""
