"""Statistics that grow when forecast errors are unusual, and the test that confirms a lasting change."""
