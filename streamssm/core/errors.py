"""The errors and warnings of streamssm."""

from typing import Any


class DataError(ValueError):
    """An observation, input or time that the model cannot take. Nothing was changed by it.

    `index` is the position of the bad row when many were given, and `reason` the message without it. From a filter's
    `run`, `result` is the output for the rows before it, or None if there were none.
    """

    result: Any = None

    def __init__(self, reason: str, index: int | None = None) -> None:
        super().__init__(reason, index)
        self.reason = reason
        self.index = index

    def __str__(self) -> str:
        return self.reason if self.index is None else f"at index {self.index}: {self.reason}"


class ModelError(ValueError):
    """A model that is not valid, or that the chosen method cannot run."""


class CheckpointError(ValueError):
    """A checkpoint or model file that is damaged, too new, or made for another model."""


class DegeneracyWarning(UserWarning):
    """The weight has collapsed onto so few particles or draws that the estimates cannot be trusted."""


class ConvergenceWarning(UserWarning):
    """A search or a sampler stopped before it had converged."""
