"""The range of VaR over all copulas, by the rearrangement algorithm."""
