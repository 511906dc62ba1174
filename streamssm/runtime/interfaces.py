"""What a runner asks of a source, a sink and a state store. Subclass them to bring your own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum

from streamssm.core.errors import DataError
from streamssm.core.types import Json
from streamssm.monitoring.report import Event
from streamssm.runtime.batch import Batch
from streamssm.runtime.state import KeyedState, Result


class Pause(Enum):
    """What a source yields while it has no rows, so that the runner can commit."""

    BRIEF = "brief"  # commit if it is due
    LONG = "long"  # commit now, as the source may block


class Source:
    """Gives batches, and keeps a position from which it can go on after a restart.

    This base class gives no batches and counts the rows, which is enough for those pushed to `Runner.take`.
    """

    rows = 0
    provisional = False  # whether the last row that was taken may yet be corrected

    def __iter__(self) -> Iterator[Batch | Pause]:
        """The rows after the position."""
        return iter(())

    def position(self) -> Json:
        """JSON data that stand for all the rows that `advance` has been given. They must not change afterwards."""
        return self.rows

    def seek(self, position: Json) -> None:
        """Goes back to a position.

        Parameters
        ----------
        position : JSON data
            What `position` gave.
        """
        self.rows = position

    def advance(self, batch: Batch) -> None:
        """Moves the position past these rows, which the state has taken or `refuse` has let go.

        Parameters
        ----------
        batch : Batch
        """
        self.rows += len(batch)

    def refuse(self, row: Batch, error: DataError) -> None:
        """Deals with a row that the state cannot take: raises to end the run before it, or returns to skip it.

        Parameters
        ----------
        row : Batch
            The one row.
        error : DataError
            Its `code` and `reason` say why.
        """
        raise error

    def forget(self, keys: Sequence[str]) -> None:
        """Drops whatever is kept about keys that have expired.

        Parameters
        ----------
        keys : sequence of str
        """


class Sink:
    """Receives results. A commit comes only after them, so after a crash some may come twice but none is lost."""

    def write(self, batch: Batch, result: Result) -> None:
        """Delivers the result of these rows, or stores it safely, before it returns.

        Parameters
        ----------
        batch : Batch
            The rows that were taken.
        result : RunResult, BankResult or Reports
            From a filter, a bank or monitors, with an entry for each row.
        """

    def announce(self, events: Sequence[Event]) -> None:
        """Delivers events that no row brought: the absences that a move of the clock has found.

        Parameters
        ----------
        events : sequence of Event
        """

    def forget(self, keys: Sequence[str]) -> None:
        """Hears of keys that have expired.

        Parameters
        ----------
        keys : sequence of str
        """

    def tick(self) -> None:
        """Is called after each batch, and at each pause of the source."""


@dataclass(frozen=True)
class Checkpoint:
    """A `state` and the `position` of its source at one moment.

    Attributes
    ----------
    state : KeyedState
    position : JSON data
    options : dict
        Whatever JSON data the caller keeps beside them.
    earlier : Checkpoint or None
        If the last row was provisional, the checkpoint from just before it.
    """

    state: KeyedState
    position: Json = None
    options: dict[str, Json] = field(default_factory=dict)
    earlier: "Checkpoint | None" = None


class StateStore:
    """Keeps the last checkpoint."""

    def load(self) -> Checkpoint | None:
        """The last checkpoint that was saved, or None."""
        raise NotImplementedError

    def save(self, checkpoint: Checkpoint) -> None:
        """Saves all of it, or raises and keeps the one before.

        Parameters
        ----------
        checkpoint : Checkpoint
            Its state goes on changing afterwards.
        """
        raise NotImplementedError

    def record(self, batch: Batch) -> None:
        """Hears of rows that the state has just taken, in case the store keeps a journal.

        Parameters
        ----------
        batch : Batch
        """
