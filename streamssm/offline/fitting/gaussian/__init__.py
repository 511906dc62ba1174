"""Fitting linear Gaussian models."""
