"""Integrate a Gaussian or t copula exactly along lines, and sample only across them.

Write the normal vector as t v plus an independent rest, where no entry of v is negative. The sum
then rises with t, so on each line a probability is one root and one normal cdf. `tables` holds the
marginals, `pilot` chooses v and how to sample the rest, `tracing` follows the lines, and `band`
reads the result.
"""
