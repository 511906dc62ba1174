"""Bytes from a file or a pipe, unpacked, decoded and cut at line ends."""

import codecs
import os
import select
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import IO

from streamssm.core.types import Path
from streamssm.io import limits
from streamssm.io.errors import InputError, RowError
from streamssm.io.messages import log, option
from streamssm.io.table import foreign, packed
from streamssm.io.table.feed import PAUSE_SECONDS, Feed

_READ_SIZE = 1 << 17
_MOST_LAYERS = 3  # of packing, as in .tar.gz
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Source:
    """A path, "-" for standard input, or a binary file, which is left open.

    A file can be read many times over. A pipe is `live`, and is read once; so is a file object that cannot seek, whose
    `read` may give None for a pause. `unfinished_line` is the number of a last line that has no line end.
    """

    def __init__(self, source: Path | IO[bytes], encoding: str | None = None) -> None:
        self._encoding = encoding
        self._warned = self._is_packed = False
        self._opened = ExitStack()
        self.unfinished_line: int | None = None
        self.file: IO[bytes]
        if isinstance(source, str | os.PathLike):
            is_stdin = source == "-"
            self.name = "standard input" if is_stdin else os.fspath(source)
            target = sys.stdin.fileno() if is_stdin else source
            self.file = self._opened.enter_context(open(target, "rb", 0, closefd=not is_stdin))  # noqa: SIM115
            self.live = not stat.S_ISREG(os.fstat(self.file.fileno()).st_mode)
        else:
            self.name = name if isinstance(name := getattr(source, "name", None), str) else "the input"
            self.file, self.live = source, not source.seekable()
        self._start = 0 if self.live else self.file.tell()
        self._pipe = Feed(self._read_pipe())
        try:
            self._unpack()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._opened.close()

    def _unpack(self) -> None:
        for _ in range(_MOST_LAYERS):
            foreign.refuse_opening(opening := self.opening(), self.name)
            if (unpack := packed.unpacker(opening)) is None:
                return
            self.settle()
            try:
                if (content := unpack(self.file)) is None:
                    return
            except packed.DAMAGE as error:
                raise InputError(f"{self.name} is not a workbook or an archive that can be read: {error}") from None
            self.file, self._start, self._is_packed = self._opened.enter_context(content), 0, True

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
            copy = self._opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            copy.writelines(filter(None, self._pipe))
            self.file, self.live = copy, False
        self.file.seek(self._start)

    def texts(self) -> Iterator[str | None]:
        """Whole lines, many at a time, each ending in a plain line feed.

        A line above the limit comes in parts that end in a comma, since it may be a whole document of JSON.
        """
        opening = self.opening()
        decode = self._decoder(opening)
        rest, lines, after_return = "", 0, False
        for piece in self._pipe if self.live else self._read_file():
            if piece is None:
                yield None
                continue
            if not (text := self._decoded(decode, piece, lines)):
                continue
            # A carriage return ends its line at once, so that a pipe never waits to see if a line feed follows.
            skip, after_return = after_return and text[0] == "\n", text[-1] == "\r"
            text = rest + text[skip:].replace("\r\n", "\n").replace("\r", "\n")
            if "\ufeff" in text:  # files that were joined each bring their own byte-order mark
                text = text.removeprefix("\ufeff").replace("\n\ufeff", "\n")
            end = text.rfind("\n") + 1
            if len(text) > limits.LINE_LENGTH and not 0 <= text.find("\n") <= limits.LINE_LENGTH:
                if not (part := text.rfind(",", 0, limits.LINE_LENGTH) + 1):
                    raise _too_long(lines + 1)
                yield text[:part]
                text, end = text[part:], max(end - part, 0)
            rest = text[end:]
            if end:
                lines += text.count("\n")
                self.unfinished_line = None if lines >= (self.unfinished_line or 0) else self.unfinished_line
                yield text[:end]
        if rest or decode.getstate()[0]:
            self.unfinished_line = lines + 1
            yield rest + self._decoded(decode, b"", lines) + "\n"

    def _read_file(self) -> Iterator[bytes]:
        position = self._start
        while True:
            try:
                self.file.seek(position)
                piece = self.file.read(_READ_SIZE)
            except packed.DAMAGE as error:
                if not self._is_packed:
                    raise
                raise InputError(f"{self.name} is compressed, and is cut short or damaged: {error}") from None
            if not piece:
                return
            position += len(piece)
            yield piece

    def _read_pipe(self) -> Iterator[bytes | None]:
        try:
            waits = [] if sys.platform == "win32" else [self.file.fileno()]
        except (OSError, AttributeError):
            waits = []
        # The plain read of a buffered file would wait until it had all that was asked for.
        read = getattr(self.file, "read1", self.file.read) if waits else self.file.read
        while True:
            if waits and not select.select(waits, [], [], PAUSE_SECONDS)[0]:
                yield None
            elif (piece := read(_READ_SIZE)) == b"":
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
            raise InputError(
                f"{option('encoding', encoding)} is not a text encoding; try utf-8, cp1252 or shift-jis"
            ) from None
        self._guessing = encoding is None
        return codecs.getincrementaldecoder(encoding or "utf-8")("surrogateescape" if self._guessing else "strict")

    def _decoded(self, decoder: codecs.IncrementalDecoder, piece: bytes, lines: int) -> str:
        try:
            text = decoder.decode(piece, final=not piece)
        except UnicodeError as error:
            line = lines + 1 + piece[: getattr(error, "start", 0)].count(b"\n")
            encoding = getattr(error, "encoding", self._encoding)
            raise RowError(line, f"the text is not {encoding}; name the right one with {option('encoding')}") from None
        if self._guessing and not text.isascii() and (mended := text.translate(_WINDOWS_1252)) != text:
            if not self._warned:
                log.warning(f"the text is not UTF-8, so it is read as Windows-1252; {option('encoding')} names another")
            self._warned = True
            return mended
        return text


def whole_lines(texts: Iterable[str | None]) -> Iterator[str | None]:
    """The `texts` of a source, for a format that has no use for a line above the limit."""
    lines = 0
    for text in texts:
        if text is not None:
            if not text.endswith("\n"):
                raise _too_long(lines + 1)
            lines += text.count("\n")
        yield text


def _too_long(line: int) -> RowError:
    return RowError(line, f"the line is longer than the limit of {limits.LINE_LENGTH:,} characters")


# Bytes that are not UTF-8 are decoded to lone surrogates, and these to what Western Windows means by them.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
