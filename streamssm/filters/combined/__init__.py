"""Filters made of other filters: one on a transformed scale, and the average of several."""
