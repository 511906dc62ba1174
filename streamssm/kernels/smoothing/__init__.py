"""The backward passes over a stored Kalman run."""
