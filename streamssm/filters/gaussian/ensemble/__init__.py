"""The ensemble Kalman filter: its model of members, its analysis and its localisation."""
