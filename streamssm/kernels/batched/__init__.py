"""Kalman steps of many filters side by side, one in each lane of the processor's vectors."""
