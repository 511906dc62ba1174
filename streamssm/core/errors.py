"""The errors and warnings of streamssm."""

from enum import StrEnum


class Code(StrEnum):
    """The cause of an error, for programs to test. The codes stay as they are when messages are reworded."""

    BAD_DATA = "bad_data"  # an observation, input or time that the model cannot take
    LATE = "late"  # a time earlier than the last one of its stream
    OFF_GRID = "off_grid"  # a time between the steps of a model that moves by whole steps
    TOO_MANY_KEYS = "too_many_keys"
    BAD_MODEL = "bad_model"
    BAD_INPUT = "bad_input"  # a file, a formula or an option that cannot be read
    BAD_ROW = "bad_row"
    NO_ROWS = "no_rows"  # an input that is empty, or has only a header
    BAD_CHECKPOINT = "bad_checkpoint"
    OTHER_STATE = "other_state"  # a state that was made with other options, or from another kind of rows
    OTHER_INPUT = "other_input"  # an input that does not continue the one that a state has taken
    STATE_IN_USE = "state_in_use"
    STATE_UNWRITABLE = "state_unwritable"


class StreamssmError(ValueError):
    """The base of the library's errors. `code` names the cause; each subclass has a default."""

    code: Code

    def __init__(self, *args: object, code: Code | None = None) -> None:
        super().__init__(*args)
        if code is not None:
            self.code = code


class DataError(StreamssmError):
    """An observation, input or time that the model cannot take. Nothing was changed by it.

    `index` is the position of the bad row when many were given, and `reason` the message without it. From a filter's
    `run`, `result` is the output for the rows before it, or None if there were none.
    """

    code = Code.BAD_DATA
    result: object = None

    def __init__(self, reason: str, index: int | None = None, *, code: Code | None = None) -> None:
        super().__init__(reason, index, code=code)
        self.reason = reason
        self.index = index

    def at(self, index: int | None) -> "DataError":
        """The same error, about another row.

        Parameters
        ----------
        index : int or None
            That row's position, or None for no row in particular.
        """
        return DataError(self.reason, index, code=self.code)

    def __str__(self) -> str:
        return self.reason if self.index is None else f"at index {self.index}: {self.reason}"


class ModelError(StreamssmError):
    """A model that is not valid, or that the chosen method cannot run."""

    code = Code.BAD_MODEL


class CheckpointError(StreamssmError):
    """A checkpoint or model file that is damaged, too new, or made for another model."""

    code = Code.BAD_CHECKPOINT


class DegeneracyWarning(UserWarning):
    """The weight has collapsed onto so few particles or draws that the estimates cannot be trusted."""


class ForecastWarning(UserWarning):
    """A forecast's mean is so far out that it does not describe what to expect."""


class ConvergenceWarning(UserWarning):
    """A search or a sampler stopped before it had converged."""


class FailedFitsWarning(ConvergenceWarning):
    """Some of many series could not be fitted or forecast. The result says which."""
