"""Samplers for a Markov chain of regimes."""
