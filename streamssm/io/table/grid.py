"""Any format as one grid: column names, and rows of text cells that all have their width."""

from collections.abc import Callable, Iterable, Iterator

from streamssm.io import limits
from streamssm.io.errors import InputError
from streamssm.io.messages import counted, log
from streamssm.io.table import binary, delimited, records
from streamssm.io.table.chunk import Rows
from streamssm.io.table.layout import Layout, find_layout, is_comment, is_value, plain_name
from streamssm.io.table.settings import Settings
from streamssm.io.table.source import Feed, Source

_TOP_LINES = 300
_PACKED = {b"\x1f\x8b": "gzip", b"BZh9": "bzip2", b"\xfd7zX": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Grid:
    """The table in `source`, whose format is told by its content and not by its name."""

    def __init__(self, source: Source, settings: Settings, inputs: list[str]) -> None:
        self._source, self._settings = source, settings
        self._wanted = settings.named + inputs
        self.delimiter: str | None = None
        self._open: Callable[[], Iterable[Rows | None]]
        opening = source.opening()
        for mark, tool in _PACKED.items():
            if opening.startswith(mark):
                raise InputError(f"{source.name} is compressed; pipe it in with `{tool} -dc FILE |`")
        if opening.startswith(b"PAR1"):
            source.settle()
            parquet = binary.Parquet(source.file)
            self._open, self.layout = parquet.rows, Layout(parquet.names)
        elif opening.startswith(_WORKBOOKS):
            source.settle()
            self._find_table(binary.Sheet(source.file, settings.sheet, self._wanted).rows)
        else:
            self._open_text()
        if len(self.layout.names) > limits.COLUMNS:
            raise InputError(f"the table has more than the limit of {limits.COLUMNS:,} columns")
        self._feed = Feed(iter(self._open()))

    def __iter__(self) -> Iterator[Rows | None]:
        return iter(self._feed)

    def ahead(self) -> Iterator[Rows]:
        """Rows to look at, without taking any: all of a file, or what has arrived on a pipe and is not yet taken."""
        rows = self._feed.arrived() if self._source.live else self._open()
        return (some for some in rows if some and some.lines)

    def _open_text(self) -> None:
        feed = Feed(self._source.texts(), self._source.live)
        given = self._settings.delimiter and delimited.given_delimiter(self._settings.delimiter)
        enough = _TOP_LINES + (self._settings.header or 0)
        for top in feed.growing(lambda text: text.count("\n"), enough):
            lines = "".join(top).split("\n", enough)[:-1]
            first = next((line for line in lines if line.strip() and not is_comment(line)), "")
            if (delimiter := given or delimited.find_delimiter(lines)) or records.is_json(first):
                break
        if not first:
            raise InputError(f"{self._source.name} is empty")

        def texts() -> Iterable[str | None]:
            return feed if self._source.live else self._source.texts()

        if records.is_json(first):
            following = lines[lines.index(first) + 1 :]
            is_array = first.lstrip().startswith("[") and not (
                first.rstrip().endswith("]") and "{" not in first and (self._source.live or "".join(following).strip())
            )
            self._find_fields(lambda: records.read_records(texts(), is_array))
        else:
            self.delimiter = delimiter = delimiter or ","
            self._find_table(lambda: delimited.split(texts(), delimiter))

    def _find_fields(self, read: Callable[[], Iterator[records.Records | None]]) -> None:
        feed, names = Feed(read(), self._source.live), dict[str, str]()
        for top in feed.growing(lambda batch: len(batch[1]) + len(batch[2]), _TOP_LINES):
            for name in dict.fromkeys(name for batch in top for record in batch[1] for name in record):
                names.setdefault(plain_name(name), name)
            if names and (len(top) > 5 or not self._lacks(names)):
                break
        if not names:
            fault = next((min(batch[2].items()) for batch in top if batch[2]), None)
            raise InputError(f"line {fault[0]}: {fault[1]}" if fault else f"{self._source.name} has no rows of data")
        self.layout = Layout(list(names.values()))
        self._open = lambda: (
            batch and records.as_rows(batch, self.layout.names) for batch in (feed if self._source.live else read())
        )

    def _lacks(self, names: Iterable[str]) -> bool:
        known = set(map(plain_name, names))
        return any(plain_name(name) not in known for name in self._wanted if not name.isdigit())

    def _find_table(self, read: Callable[[], Iterator[Rows | None]]) -> None:
        feed, header = Feed(read(), self._source.live), self._settings.header
        enough = _TOP_LINES + (header or 0)
        for top in feed.growing(lambda rows: len(rows.lines), enough):
            lines = [line for rows in top for line in rows.lines[:enough]][:enough]
            cells = [row for rows in top for row in rows.cells[:enough]][:enough]
            layout = find_layout(lines, cells, header, self._wanted)
            # On a slow pipe, a line of details may have come before the header that was asked for.
            if layout and (layout.header or len(lines) > 5 or not self._lacks(layout.names)):
                break
        if layout is None:
            raise InputError(self._why_no_table(cells))
        if layout.titles:
            log.warning(f"skipped {counted(layout.titles, 'row')} above the table; --header LINE says where it starts")
        self.layout = layout
        self._open = lambda: (rows and layout.data(rows) for rows in (feed if self._source.live else read()))

    def _why_no_table(self, cells: list) -> str:
        if sum(bool("".join(row).strip()) for row in cells) <= 1 or any(
            is_value(cell) for row in cells for cell in row
        ):
            return f"{self._source.name} has no rows of data"
        return f"found no numbers at the top of {self._source.name}; if it is a table, see --delimiter and --encoding"
