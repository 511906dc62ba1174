"""Forecasts with no model given."""
