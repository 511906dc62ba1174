"""Any format as one grid: column names, and rows of text cells that all have their width."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from streamssm.core.errors import Code
from streamssm.io import limits
from streamssm.io.errors import InputError, RowError
from streamssm.io.messages import counted, log, option
from streamssm.io.table import delimited, foreign, line_protocol, records, replies, workbook
from streamssm.io.table.body import Body
from streamssm.io.table.chunk import Rows
from streamssm.io.table.codes import MissingCodes
from streamssm.io.table.columns import Roles
from streamssm.io.table.feed import Feed
from streamssm.io.table.layout import Layout, Row, find_layout, is_comment, is_value, plain_name
from streamssm.io.table.parquet import Parquet
from streamssm.io.table.settings import Settings, as_texts, named_columns
from streamssm.io.table.source import Source, whole_lines

_TOP_LINES = 300
# The settings that only some formats have a use for.
_OWN_SETTINGS = {
    "delimited text": ("delimiter", "encoding", "header"),
    "a workbook": ("sheet", "header"),
    "Parquet": (),
    "JSON Lines": ("encoding",),
    "a JSON array": ("encoding",),
    "indented JSON": ("encoding",),
    "line protocol": ("encoding",),
    "a reply of Prometheus": ("encoding",),
}


class Grid:
    """The table in `source`, whose `format` is told by its content and not by its name."""

    def __init__(self, source: Source, settings: Settings, inputs: list[str]) -> None:
        self._source, self._settings = source, settings
        self._wanted = named_columns(settings) + inputs
        self.delimiter: str | None = None
        self.parquet: Parquet | None = None
        self.roles = Roles()
        # Starts a pass over the rows. A quiet pass only looks, and logs nothing.
        self._open: Callable[[bool], Iterable[Rows | None]]
        opening = source.opening()
        if opening.startswith(b"PAR1"):
            source.settle()
            self.format, self.parquet = "Parquet", (parquet := Parquet(source.file))
            self._open, self.layout, self.roles = lambda _: parquet.rows(), Layout(parquet.names), Roles(parquet.index)
        elif opening.startswith(workbook.MARKS):
            source.settle()
            self.format = "a workbook"
            self._find_table(workbook.Sheet(source.file, settings.sheet, self._wanted).rows)
        else:
            self._open_text()
        if len(self.layout.names) > limits.COLUMNS:
            raise InputError(f"the table has more than the limit of {limits.COLUMNS:,} columns")
        for name in ("delimiter", "encoding", "header", "sheet"):
            if getattr(settings, name) is not None and name not in _OWN_SETTINGS[self.format]:
                log.warning(f"{option(name)} has no effect, since {source.name} is {self.format}")
        self._feed = Feed(iter(self._open(False)))

    def __iter__(self) -> Iterator[Rows | None]:
        return iter(self._feed)

    @property
    def has_lines(self) -> bool:
        """Whether the rows' numbers are those of lines of text."""
        return self.format in ("delimited text", "JSON Lines", "line protocol")

    def ahead(self) -> Iterator[Rows]:
        """Rows to look at, without taking any: all of a file, or what has arrived on a pipe and is not yet taken."""
        rows = self._feed.arrived() if self._source.live else self._open(True)
        return (some for some in rows if some and some.lines)

    def top(self, count: int) -> list[Row]:
        """The first rows: so many of a file, or those that came first on a pipe."""
        cells: list[Row] = []
        try:
            for rows in self.ahead():
                cells += rows.cells[: count - len(cells)]
                if self._source.live or len(cells) == count:
                    break
        except InputError:
            if not cells:  # otherwise it is raised in its turn, after the rows above it
                raise
        return cells

    def _open_text(self) -> None:
        feed, live = Feed(self._source.texts(), self._source.live), self._source.live
        given = self._settings.delimiter and delimited.given_delimiter(self._settings.delimiter)
        enough = _TOP_LINES + (self._settings.header or 0)
        for top in feed.growing(lambda text: text.count("\n") if text.endswith("\n") else enough, enough):
            text = "".join(top)
            lines = text.removesuffix("\n").split("\n", enough)[:enough]
            first = next((line for line in lines if line.strip() and not is_comment(line)), "")
            is_json = records.is_json(first)
            is_points = not (is_json or given) and line_protocol.is_line_protocol(lines)
            if first.strip() == "{" and len(lines) < 5 and "}" not in lines:  # too little to tell a reply by
                continue
            if is_json or is_points or (delimiter := given or delimited.find_delimiter(lines)):
                break

        def texts() -> Iterable[str | None]:
            return feed if live else self._source.texts()

        if is_json and replies.is_reply(text):
            self.format = "a reply of Prometheus"
            parsed = replies.read_replies(texts()) if live else list(replies.read_replies(texts()))
            self._find_fields(lambda: replies.as_records(parsed))
        elif first.strip() == "{":  # records over several lines each, as jq prints them
            self.format = "indented JSON"
            self._find_fields(lambda: records.read_array(texts(), has_brackets=False))
        elif is_json and records.is_array(first, live or any(map(str.strip, lines[lines.index(first) + 1 :]))):
            self.format = "a JSON array"
            self._find_fields(lambda: records.read_array(texts()))
        elif is_json:
            self.format = "JSON Lines"
            self._find_fields(lambda: records.read_lines(whole_lines(texts())))
        elif is_points:
            self.format = "line protocol"
            self._find_fields(lambda: line_protocol.read_points(whole_lines(texts())))
        elif not first and not delimiter:
            raise InputError(
                f"{self._source.name} is empty" + ", but for comments" * bool(text.strip()), code=Code.NO_ROWS
            )
        else:
            if not given:
                foreign.refuse_text(lines, self._source.name)
            self.format, self.delimiter = "delimited text", (mark := delimiter or ",")
            self._find_table(lambda: delimited.split(whole_lines(texts()), mark))

    def _find_fields(self, read: Callable[[], Iterator[records.Records | None]]) -> None:
        feed = Feed(read(), self._source.live)
        for top in feed.growing(lambda batch: len(batch.records) + len(batch.faults), _TOP_LINES):
            fields = records.Fields([record for batch in top for record in batch.records], self._wanted)
            if fields.names and (len(top) > 5 or not self._lacks(fields.names)):
                break
        if not fields.names:
            fault = next((min(batch.faults.items()) for batch in top if batch.faults), None)
            raise (
                RowError(*fault) if fault else InputError(f"{self._source.name} has no rows of data", code=Code.NO_ROWS)
            )
        if labels := frozenset[str]().union(*(batch.labels for batch in top)):
            self.roles = Roles(
                line_protocol.TIME if line_protocol.TIME in fields.names else None, line_protocol.SERIES, labels
            )
        self.layout = Layout(fields.names)
        self._open = lambda is_quiet: (
            batch and fields.rows(batch, is_quiet) for batch in (feed if self._source.live else read())
        )

    def _lacks(self, names: Iterable[str]) -> bool:
        known = set(map(plain_name, names))
        plain = [name for name in self._wanted if not (name.isdigit() or "," in name or "*" in name)]
        return any(plain_name(name) not in known for name in plain)

    def _find_table(self, read: Callable[[], Iterator[Rows | None]]) -> None:
        feed, header, names = Feed(read(), self._source.live), self._settings.header, self._settings.names
        enough, codes = _TOP_LINES + (header or 0), MissingCodes(as_texts(self._settings.na))
        for top in feed.growing(lambda rows: len(rows.lines), enough):
            lines = [line for rows in top for line in rows.lines[:enough]][:enough]
            cells = [row for rows in top for row in rows.cells[:enough]][:enough]
            layout = find_layout(lines, list(map(codes.blanked, cells)), header, self._wanted)
            if layout and names and not layout.header and len(names) == len(layout.names):
                layout = replace(layout, names=list(names), is_named=True)
            # On a slow pipe, a line of details may have come before the header that was asked for.
            if layout and (layout.header or len(lines) > 5 or not self._lacks(layout.names)):
                break
        if layout is None:
            raise self._no_table(cells)
        if names and not layout.is_named:
            log.warning(
                f"the table has no header, and {counted(len(layout.names), 'column')} for {counted(len(names), 'name')}"
            )
        if layout.titles:
            log.warning(f"skipped {counted(layout.titles, 'row')} above the table; {option('header')} gives its line")
        self.layout = found = layout

        def rows_of_data(is_quiet: bool) -> Iterator[Rows | None]:
            body = Body(found, ",".join(as_texts(self._settings.key)).split(","), is_quiet)
            return (rows and body.data(rows) for rows in (feed if self._source.live else read()))

        self._open = rows_of_data

    def _no_table(self, cells: list[Row]) -> InputError:
        filled = [row for row in cells if "".join(row).strip()]
        if sum(not is_comment(row[0]) for row in filled) <= 1 or any(is_value(cell) for row in cells for cell in row):
            return InputError(f"{self._source.name} has no rows of data", code=Code.NO_ROWS)
        return InputError(
            f"found no numbers at the top of {self._source.name}; "
            f"if it is a table, see {option('delimiter')} and {option('encoding')}"
        )


class SmallTable(NamedTuple):
    """The `cells` of all rows as text, with the `names` of the columns and the `lines` of the rows."""

    names: list[str]
    lines: list[int]
    cells: list[Row]
    delimiter: str | None


def read_small_table(path: str, encoding: str | None = None) -> SmallTable:
    """A table that goes with the input, such as one of holidays. A row that does not fit is an error."""
    with closing(Source(path, encoding)) as source:
        grid = Grid(source, Settings(), [])
        batches = list(filter(None, grid))
    if faults := [fault for rows in batches for fault in rows.faults.items()]:
        raise RowError(*min(faults))
    lines, cells = [line for rows in batches for line in rows.lines], [row for rows in batches for row in rows.cells]
    return SmallTable(grid.layout.names, lines, cells, grid.delimiter)
