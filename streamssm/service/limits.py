"""What the service refuses, and how long it keeps things. docs/service.md states each limit."""

BODY_BYTES = 8 * 2**20
BODY_SECONDS = 30
WAITING_BYTES = 256 * 2**20  # of the pushes in progress
WAITING_PUSHES = 1_000
SERIES = 20_000  # of a watch, unless it sets max_series
# A learner takes megabytes for a series and milliseconds for a row, in the one thread that all watches share.
LEARNER_SERIES = 100
LEARNER_ROWS = 500  # in a reply from Prometheus, and in the journal
LABELS = 32  # of one series
LABEL_NAME = 128
LABEL_VALUE = 1_024
JOINED_METRICS = 100
IDEMPOTENCY_KEY = 256
MATCHERS = 32
PAUSES = 1_000
PAGE_SIZE = 1_000
REPLY_BYTES = 256 * 2**20  # from Prometheus

DAY = 86_400
IDEMPOTENCY_SECONDS = DAY
CLOSED_INCIDENT_SECONDS = 90 * DAY
ENDED_PAUSE_SECONDS = 7 * DAY
REMOVED_WATCH_SECONDS = 30 * DAY


class Refusal(Exception):
    """A request that is turned down, with the HTTP status to reply with.

    `changed` says that it had already changed a watch in memory, which must therefore be loaded again.
    """

    def __init__(self, status: int, message: str, changed: bool = False) -> None:
        super().__init__(message)
        self.status, self.changed = status, changed
