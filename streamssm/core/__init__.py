"""What every layer shares: errors, time and calendars, series, checkpoints and progress."""
