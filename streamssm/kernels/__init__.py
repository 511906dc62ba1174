"""Compiled Kalman steps and ARMA likelihoods: arrays in, arrays out."""
