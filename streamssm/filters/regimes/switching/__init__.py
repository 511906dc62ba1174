"""Filters for a Markov chain of regimes."""
