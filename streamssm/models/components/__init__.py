"""The components that add up to a model's signal."""
