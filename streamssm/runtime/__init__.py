"""Running filters and monitors on live input, so that a crash loses nothing.

A `Source` gives batches of rows and a position in its input. A `Runner` updates a `KeyedState` with them, hands the
results to `Sink`s, and then commits the state and the position together to a `StateStore`. Nothing here knows of flags
or terminals; notes go to the logger "streamssm.runtime".
"""

from streamssm.runtime.batch import Batch
from streamssm.runtime.expiry import Expiry
from streamssm.runtime.file_store import FileStore
from streamssm.runtime.interfaces import Checkpoint, Pause, Sink, Source, StateStore
from streamssm.runtime.per_key import PerKey
from streamssm.runtime.runner import Runner
from streamssm.runtime.sqlite_store import SQLiteStore
from streamssm.runtime.state import KeyedState
from streamssm.runtime.table_source import TableSource

__all__ = [
    "Batch",
    "Checkpoint",
    "Expiry",
    "FileStore",
    "KeyedState",
    "Pause",
    "PerKey",
    "Runner",
    "SQLiteStore",
    "Sink",
    "Source",
    "StateStore",
    "TableSource",
]
