"""Fitting by particle estimates of the likelihood."""
