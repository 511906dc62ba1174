"""Tables, model formulas and writers."""
