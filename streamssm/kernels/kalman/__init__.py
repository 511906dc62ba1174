"""One Kalman filter's steps."""
