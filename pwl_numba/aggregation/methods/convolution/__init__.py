"""Convolve risks that are independent given one factor, and mix over that factor.

`method` chooses a window of the sum's range and a lattice on it. `passes` spreads each risk over
that lattice and multiplies Fourier transforms, `atoms` adds up what is discrete exactly, and
`window` reads the result and its error.
"""
