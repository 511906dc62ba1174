"""What a file's first bytes show: a compressed table, which is opened, or a format that is no table at all."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, cast

from streamssm.io.errors import InputError
from streamssm.io.messages import listed

# What the standard library raises for a damaged archive. An encrypted one gives a RuntimeError.
DAMAGE = (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)

_FOREIGN = {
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


def refuse_foreign(opening: bytes, name: str) -> None:
    for mark, what in _FOREIGN.items():
        if re.match(mark, opening):
            raise InputError(f"{name} is {what}")


def unpacker(opening: bytes) -> Callable[[IO[bytes]], IO[bytes] | None] | None:
    """For the first bytes of a compressed file, the function that opens its content. That gives None for a workbook."""
    if opening.startswith(b"\x1f\x8b"):
        return lambda file: cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb"))
    if re.match(rb"BZh[1-9]", opening):
        return bz2.BZ2File
    if opening.startswith(b"\xfd7zX"):
        return lzma.LZMAFile
    if opening[257:265] in (b"ustar\x0000", b"ustar  \0"):
        return _tar_member
    return _zip_member if opening.startswith(b"PK\x03\x04") else None


def _zip_member(file: IO[bytes]) -> IO[bytes] | None:
    archive = zipfile.ZipFile(file)
    if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"} & set(archive.namelist()):
        return None
    return archive.open(_only([item.filename for item in archive.infolist() if not item.is_dir()]))


def _tar_member(file: IO[bytes]) -> IO[bytes] | None:
    archive = tarfile.TarFile(fileobj=file)
    return archive.extractfile(_only([item.name for item in archive if item.isfile()]))


def _only(names: list[str]) -> str:
    """The one file of an archive, apart from the hidden ones that macOS adds."""
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise InputError(f"the archive must hold one file, but holds {listed(names) or 'none'}; unpack the table")
    return names[0]
