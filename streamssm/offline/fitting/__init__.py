"""Estimating unknown parameters: `driver.fit` finds the model's `Objective` in `registry`, and maximises it."""
