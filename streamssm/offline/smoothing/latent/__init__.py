"""Inference for a linear Gaussian signal under any family, from a Gaussian approximation of its posterior."""
