"""Observation-driven models of counts."""
