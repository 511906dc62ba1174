"""The laws of the next observations."""
