"""Convolve risks that are independent given one factor, and mix over that factor.

`windowed` chooses a window of the total's range and a lattice on it. `summing` and `compounding`
spread each risk over that lattice and multiply Fourier transforms. `atoms` adds up what is discrete
exactly, and `window` reads the result and its error.
"""
