"""Fitting many series, and refitting while a stream goes on."""
