"""Gaussian kernels. They know arrays, not models, and are not part of the public API."""
