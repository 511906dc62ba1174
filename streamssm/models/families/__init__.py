"""Observation families: how y depends on the signal."""
