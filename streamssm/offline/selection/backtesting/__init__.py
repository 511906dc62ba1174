"""Replaying a series, to score its forecasts and alarms."""
