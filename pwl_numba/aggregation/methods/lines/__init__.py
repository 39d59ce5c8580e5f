"""Integrate a Gaussian or t copula exactly along lines, and sample only across them.

Write the normal vector as t v plus an independent rest. If no entry of v is negative the sum rises
with t, so on each line a probability is one root and one normal cdf. Otherwise each line is scanned
at even steps. The rest is drawn from a mixture of normals, one for each way to reach the tail.

`tables` holds the marginals, and `design` chooses v and the mixture. `drawing` and `tracing` are
the kernels, with help from `normal`, and `sampling` runs them. `band` reads a whole stretch of the
cdf, and `bracket` closes in on one quantile.
"""
