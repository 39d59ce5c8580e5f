"""Measure a distribution against a sample: in TVaR, or in Wasserstein distance."""
