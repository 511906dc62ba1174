"""Formats that are not read. They are refused by name, since some would pass for a table of the wrong numbers."""

import re

from streamssm.io.errors import InputError

_OPENINGS = {
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or pipe it in with `zstd -dc FILE |`",
    rb"\x04\x22\x4d\x18": "compressed with lz4; unpack it, or pipe it in with `lz4 -dc FILE |`",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive; unpack it first",
    rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff": "an Arrow or Feather file; save it as Parquet or CSV",
    rb"SQLite format 3": "an SQLite database; export the table as CSV",
    rb"\x93NUMPY|\x80[\x02-\x05]": "a NumPy file or a pickle; save it as CSV",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or netCDF file; save it as Parquet or CSV",
    rb"Obj\x01": "an Avro file; save it as Parquet or CSV",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": "a PDF document or a picture, and not a table",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "XML or HTML; save the table as CSV or xlsx",
}
_LINES = {
    r'# TYPE \S+ (counter|gauge|histogram|summary|untyped)|[\w:]+\{\w+=".*\} +\S+( +\S+)?': (
        "a page of metrics for Prometheus, and not a table; give the reply to a range query instead"
    ),
    r'([\w.-]++=("[^"]*+"|[^\s"]*+)(\s++|$)){2,}': "a log of name=value pairs; turn it into JSON Lines or CSV",
}


def refuse_opening(opening: bytes, name: str) -> None:
    for mark, what in _OPENINGS.items():
        if re.match(mark, opening):
            raise InputError(f"{name} is {what}")


def refuse_text(lines: list[str], name: str) -> None:
    """By most of the first lines, so that a line of details above a table does not count."""
    lines = [line.strip() for line in lines[:20] if line.strip() and not line.startswith("# HELP")]
    for pattern, what in _LINES.items():
        if 2 * sum(re.fullmatch(pattern, line) is not None for line in lines) > len(lines):
            raise InputError(f"{name} is {what}")
