"""Offline inference for a Markov chain of regimes."""
