"""Results go to standard output, unless a file is given."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC
from typing import IO

from streamssm.cli.console import clear_status
from streamssm.core.aliases import numbered
from streamssm.core.frequency import Frequency
from streamssm.core.types import Array
from streamssm.io import writers
from streamssm.io.table import Table


def write(text: str, file: IO[bytes] | None = None) -> None:
    if text and file is None:
        clear_status()
    writers.write_text(text, file or sys.stdout.buffer)


def headers(names: Sequence[str], use_names: bool) -> list[str]:
    """Of states or estimates. They are numbered unless the user asks, since programs find columns by their headers."""
    return list(names) if use_names else numbered(names)


def continues_a_file(resumed: bool) -> bool:
    """Whether a resumed run appends to its earlier output, which has a header."""
    return resumed and writers.continue_output(sys.stdout.buffer)


def time_texts(times: Array, table: Table, freq: Frequency | None) -> list[str]:
    """Times in the table's zone. Midnight is left out unless steps are shorter than a day."""
    zone = table.zone or (UTC if table.zoned else None)
    return writers.time_texts(times, zone, dates_only=freq is None or freq.unit != "us")


def write_header(names: Sequence[str], file: IO[bytes] | None = None) -> None:
    write(writers.csv_header(names), file)


def write_rows(labels: Sequence[Sequence[str]], numbers: Array) -> None:
    write(writers.csv_rows(labels, numbers))


def write_json_lines(records: Iterable[Mapping[str, object]]) -> None:
    write(writers.json_lines(records))
