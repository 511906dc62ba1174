"""How a watch or a receiver is doing."""

import asyncio
import logging
import time
from dataclasses import dataclass, field

from streamssm.core.types import Tree
from streamssm.service.times import time_text

log = logging.getLogger("streamssm.service")

_FIRST_WAIT, _LONGEST_WAIT = 0.25, 15.0


@dataclass
class Health:
    """A failure is logged when it begins or changes, and when it ends."""

    subject: str
    activity: str | None = None  # such as "learning"
    progress: float | None = None  # of the activity, from 0 to 1
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    last_success: float | None = None
    failures: int = 0
    count: int = 0  # of rows taken or events delivered since the start
    _wait: float = _FIRST_WAIT

    def succeed(self, count: int = 0) -> None:
        if self.error is not None:
            log.info("%s works again", self.subject)
        self.error, self.last_success, self.count, self._wait = None, time.time(), self.count + count, _FIRST_WAIT

    def fail(self, error: Exception) -> None:
        if (message := str(error) or type(error).__name__) != self.error:
            log.warning("warning: %s: %s", self.subject, message)
        self.error, self.failures = message, self.failures + 1

    async def back_off(self, error: Exception) -> None:
        """Notes the failure, and waits twice as long as after the one before."""
        self.fail(error)
        wait, self._wait = self._wait, min(2 * self._wait, _LONGEST_WAIT)
        await asyncio.sleep(wait)

    def warn(self, warnings: list[str]) -> None:
        for warning in warnings[:5]:
            if warning not in self.warnings:
                log.warning("warning: %s: %s", self.subject, warning)
        self.warnings = warnings[:5]

    def shown(self) -> Tree:
        return {
            "status": "failing" if self.error else self.activity or ("ok" if self.last_success else "waiting"),
            "progress": self.progress,
            "error": self.error,
            "warnings": self.warnings,
            "last_success": self.last_success and time_text(self.last_success),
        }
