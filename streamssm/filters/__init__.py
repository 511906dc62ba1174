"""The streaming objects."""
