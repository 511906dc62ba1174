"""Model descriptions: values, components, observation families and their composition."""
