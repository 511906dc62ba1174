"""Bytes from a file or a pipe, decoded and cut at line ends."""

import codecs
import os
import select
import stat
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import IO, Generic, TypeVar

from streamssm.io import limits
from streamssm.io.errors import InputError, RowError
from streamssm.io.messages import log

T = TypeVar("T")

_READ_SIZE = 1 << 17
_PAUSE_SECONDS = 0.1
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Feed(Generic[T]):
    """Items that can be looked at before they are taken. None among them stands for a pause in a pipe."""

    def __init__(self, items: Iterator[T | None], live: bool = True) -> None:
        self._items = items
        self._live = live
        self._held: deque[T] = deque()
        self._failure: InputError | None = None

    def __iter__(self) -> Iterator[T | None]:
        while True:
            if self._held:
                yield self._held.popleft()
            elif self._failure:
                raise self._failure
            else:
                try:
                    yield next(self._items)
                except StopIteration:
                    return

    def peek(self) -> Iterator[T | None]:
        """The coming items, left in place. A failure further on waits until the items before it have been taken."""
        yield from list(self._held)
        try:
            for item in self._items:
                if item is not None:
                    self._held.append(item)
                yield item
        except InputError as failure:
            if not self._held:
                raise
            self._failure = failure

    def growing(self, size: Callable[[T], int], enough: int) -> Iterator[list[T]]:
        """Ever more of the coming items, up to a total `size` of `enough`. A slow pipe shows what it has so far."""
        items, total, shown, deadline = list[T](), 0, 0, time.monotonic() + 3 * _PAUSE_SECONDS
        for item in self.peek():
            if item is not None:
                items.append(item)
                if (total := total + size(item)) >= enough:
                    break
            if len(items) > shown and (item is None or (self._live and time.monotonic() > deadline)):
                shown = len(items)
                yield items
        yield items

    def arrived(self) -> Iterator[T]:
        """The coming items, as far as they can be had without waiting long or holding many."""
        deadline, held = time.monotonic() + 3 * _PAUSE_SECONDS, len(self._held)
        for count, item in enumerate(self.peek(), 1):
            if item is None:
                return
            yield item
            if count >= held and (time.monotonic() > deadline or count >= 64):
                return


class Source:
    """A path, or "-" for standard input. A file can be read many times over; a pipe is `live`, and read once."""

    def __init__(self, path: str, encoding: str | None = None) -> None:
        self.name = "standard input" if path == "-" else path
        self._encoding = encoding
        self._warned = False
        self.file: IO[bytes] = open(sys.stdin.fileno() if path == "-" else path, "rb", 0, closefd=path != "-")  # noqa: SIM115
        self.live = not stat.S_ISREG(os.fstat(self.file.fileno()).st_mode)
        self._start = 0 if self.live else self.file.tell()
        self._pipe = Feed(self._read_pipe())

    def close(self) -> None:
        self.file.close()

    def opening(self) -> bytes:
        """The first four bytes or more, which tell the format. A short first line will do."""
        found = b""
        for piece in self._pipe.peek() if self.live else self._read_file():
            found += piece or b""
            if len(found) >= 4 or (piece is None and found.endswith(b"\n")):
                break
        return found

    def settle(self) -> None:
        """Turns a pipe into a file, for the formats that cannot be read before their end has come."""
        if self.live:
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            copy.writelines(filter(None, self._pipe))
            self.close()
            self.file, self.live = copy, False
        self.file.seek(self._start)

    def texts(self) -> Iterator[str | None]:
        """Whole lines, many at a time, each ending in a plain line feed."""
        opening = self.opening()
        decode = self._decoder(opening)
        rest, lines, after_return, first = "", 0, False, True
        for piece in self._pipe if self.live else self._read_file():
            if piece is None:
                yield None
                continue
            if not (text := self._decoded(decode, piece, lines)):
                continue
            # A carriage return ends its line at once, so that a pipe never waits to see if a line feed follows.
            skip = (after_return and text[0] == "\n") or (first and text[0] == "\ufeff")
            after_return, first = text[-1] == "\r", False
            text = rest + text[skip:].replace("\r\n", "\n").replace("\r", "\n")
            if len(text) > limits.LINE_LENGTH and not 0 <= text.find("\n") <= limits.LINE_LENGTH:
                raise RowError(lines + 1, f"the line is longer than the limit of {limits.LINE_LENGTH:,} characters")
            end = text.rfind("\n") + 1
            rest = text[end:]
            if end:
                lines += text.count("\n")
                yield text[:end]
        if rest := rest + self._decoded(decode, b"", lines):
            yield rest + "\n"

    def _read_file(self) -> Iterator[bytes]:
        position = self._start
        while True:
            self.file.seek(position)
            if not (piece := self.file.read(_READ_SIZE)):
                return
            position += len(piece)
            yield piece

    def _read_pipe(self) -> Iterator[bytes | None]:
        while True:
            if sys.platform != "win32" and not select.select([self.file], [], [], _PAUSE_SECONDS)[0]:
                yield None
            elif (piece := self.file.read(_READ_SIZE)) == b"":
                return
            else:
                yield piece

    def _decoder(self, opening: bytes) -> codecs.IncrementalDecoder:
        encoding = self._encoding or next((name for mark, name in _MARKS.items() if opening.startswith(mark)), None)
        if encoding is None and opening[:4].count(0) == 2:
            encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(opening.index(0))
        try:
            b"\n".decode(encoding or "utf-8", "ignore")
        except (LookupError, UnicodeError):
            raise InputError(f"--encoding {encoding} is not a text encoding; try utf-8, cp1252 or shift-jis") from None
        self._guessing = encoding is None
        return codecs.getincrementaldecoder(encoding or "utf-8")("surrogateescape" if self._guessing else "strict")

    def _decoded(self, decoder: codecs.IncrementalDecoder, piece: bytes, lines: int) -> str:
        try:
            text = decoder.decode(piece, final=not piece)
        except UnicodeError as error:
            line = lines + 1 + piece[: getattr(error, "start", 0)].count(b"\n")
            encoding = getattr(error, "encoding", self._encoding)
            raise RowError(line, f"the text is not {encoding}; name the right one with --encoding") from None
        if self._guessing and not text.isascii() and (mended := text.translate(_WINDOWS_1252)) != text:
            if not self._warned:
                log.warning("the text is not UTF-8, so it is read as Windows-1252; --encoding names another")
            self._warned = True
            return mended
        return text


# Bytes that are not UTF-8 are decoded to lone surrogates, and these to what Western Windows means by them.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
