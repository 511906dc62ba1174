"""The quick fit of dynamic factor models."""
