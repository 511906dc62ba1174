"""Breaks in a whole series, by minimum description length."""
