"""What a monitor expects next: its own baseline, with seasons and recurring jobs, or the forecast of a filter."""
