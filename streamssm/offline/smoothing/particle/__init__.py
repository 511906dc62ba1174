"""Likelihoods, fits and smoothers that rest on a particle filter."""
