"""The Laplace filter: a Kalman filter whose correction takes any observation family."""
