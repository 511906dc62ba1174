"""The states, and the likelihood, given a whole series."""
