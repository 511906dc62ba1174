"""Markov chain Monte Carlo over a whole series, and the renewal of learning filters by it."""
