"""Filters of regimes and change points."""
