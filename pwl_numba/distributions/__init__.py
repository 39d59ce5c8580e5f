"""The shared interface, `PiecewiseLinear`, its certificate, and distances."""
