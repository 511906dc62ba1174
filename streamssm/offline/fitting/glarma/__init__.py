"""GLARMA models on a whole series."""
