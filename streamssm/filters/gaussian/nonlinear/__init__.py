"""Gaussian filters for `Nonlinear` models. They differ only in how they make a function linear."""
