"""Comparing models: backtests and likelihood-ratio tests."""
