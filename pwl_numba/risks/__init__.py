"""SciPy's and users' own objects as distributions, and mixtures of any of them."""
