"""What the particle methods share: a model as operations on a cloud of states, and the weighted cloud itself."""
