"""Filters whose belief about the state is one Gaussian."""
