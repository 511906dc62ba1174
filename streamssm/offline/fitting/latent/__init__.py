"""Fitting a linear Gaussian signal that is seen through another family."""
