"""Reading a file as it grows, and finding where it went when it was rotated."""

import io
import os
import re
import time
import zlib
from pathlib import Path
from typing import NamedTuple

from streamssm.io import limits

OPENING_BYTES = 65_536
_POLL_SECONDS = 0.1


class Opening(NamedTuple):
    """The size and checksum of a file's first bytes. They stay the same as it grows, and when it is moved or copied."""

    size: int
    checksum: int

    @classmethod
    def of(cls, data: bytes) -> "Opening":
        return cls(len(data), zlib.crc32(data))

    @classmethod
    def read(cls, path: str | Path, size: int = OPENING_BYTES) -> "Opening":
        with open(path, "rb") as file:
            return cls.of(file.read(size))

    def begins(self, path: str | Path) -> bool:
        try:
            return self.size > 0 and os.path.isfile(path) and self.read(path, self.size) == self
        except OSError:
            return False


def rotated_files(path: str, opening: Opening) -> list[str]:
    """The file with this opening that was rotated away from `path`, and any rotated after it, oldest first.

    For app.log they have names such as app.log.1, app.log-20240131, app.1.log or app.log.old.
    """
    current = Path(path)
    name, stem, suffix = (re.escape(part) for part in (current.name, current.stem, current.suffix))
    mark = r"[._-](\d[\d._T:-]*|old)"
    ages: dict[Path, tuple[int, int]] = {}
    try:
        for file in current.parent.iterdir():
            if (match := re.fullmatch(f"{name}{mark}|{stem}{mark}{suffix}", file.name)) and file.is_file():
                digits = re.sub(r"\D", "", match[1] or match[2]) or "0"
                # Among files of one age, a later date is newer, and so is a lower number.
                ages[file] = file.stat().st_mtime_ns, int(digits) * (1 if len(digits) > 4 else -1)
    except OSError:
        return []
    files = sorted(ages, key=ages.__getitem__)
    last = next((file for file in reversed(files) if opening.begins(file)), None)
    if last is None:
        return []
    alike = [file for file in files if re.sub(r"\d+", "", file.name) == re.sub(r"\d+", "", last.name)]
    return [str(file) for file in alike[alike.index(last) :]]


class GrowingFile(io.RawIOBase):
    """A file that is read like a pipe. `read` gives whole lines, None while there are none, and b"" once it is rotated.

    After the end, `was_truncated` tells a file that was emptied in place from one that was moved away and read whole.
    """

    def __init__(self, path: str) -> None:
        self.name, self.was_truncated = path, False
        self._file = open(path, "rb", 0)  # noqa: SIM115
        self._first, self._rest, self._has_ended = b"", b"", False

    @property
    def opening(self) -> Opening:
        return Opening.of(self._first)

    def readable(self) -> bool:
        return True

    def close(self) -> None:
        self._file.close()
        super().close()

    def read(self, size: int = OPENING_BYTES) -> bytes | None:
        while not self._has_ended:
            is_replaced = self._is_replaced()  # asked before the read, so that no last write is missed
            piece = self._file.read(max(size, 1))
            if self._is_truncated():
                self._has_ended = self.was_truncated = True
            elif piece:
                self._first += piece[: OPENING_BYTES - len(self._first)]
                if lines := self._whole_lines(self._rest + piece):
                    return lines
            elif is_replaced:
                self._has_ended = True
                return self._rest
            else:
                time.sleep(_POLL_SECONDS)
                return None
        return b""

    def _whole_lines(self, data: bytes) -> bytes:
        end = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        end += end > 0 and data[end : end + 1] == b"\0"  # the rest of a line end in UTF-16
        end = len(data) if len(data) - end > 4 * limits.LINE_LENGTH else end  # for the reader to refuse
        self._rest = data[end:]
        return data[:end]

    def _is_truncated(self) -> bool:
        fd = self._file.fileno()
        return os.fstat(fd).st_size < self._file.tell() or os.pread(fd, len(self._first), 0) != self._first

    def _is_replaced(self) -> bool:
        """Whether the name has passed to another file. Until that has content, the writer may still use this one."""
        try:
            named = os.stat(self.name)
        except FileNotFoundError:
            return False
        return named.st_size > 0 and not os.path.samestat(named, os.fstat(self._file.fileno()))
