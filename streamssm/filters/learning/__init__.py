"""Filters that learn their parameters as the data arrive, and the parts that they share with MCMC."""
