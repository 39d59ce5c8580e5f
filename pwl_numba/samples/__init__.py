"""A user's data made ready: coercion, weights, sorting and binning."""
