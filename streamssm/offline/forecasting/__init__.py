"""Forecasts for each of many series, from a long table or from the command line."""
