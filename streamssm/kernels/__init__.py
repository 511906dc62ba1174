"""Compiled Kalman steps and densities: arrays in, arrays out."""
