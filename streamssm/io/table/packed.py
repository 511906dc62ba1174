"""Compressed files and archives, which are told by their first bytes."""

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
