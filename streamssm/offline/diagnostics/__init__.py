"""Checks of a model against a series."""
