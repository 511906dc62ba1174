"""Many filters of one model, by key, in flat arrays."""
