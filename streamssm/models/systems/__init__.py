"""The typed systems that models bind to. Filters and offline code work with these, and never with a model's insides."""
