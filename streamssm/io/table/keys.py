"""Cells as keys. A key of several columns is their cells joined by bars, such as `web|latency`."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from streamssm.core.types import Array
from streamssm.io import limits
from streamssm.io.messages import quoted
from streamssm.io.table.chunk import ABSENT, Faults

_MISSING = frozenset({"", "null", ABSENT})


def read_keys(columns: Sequence[tuple[str, Sequence[str]]], faults: Faults) -> Array:
    """Each row's key, from the named columns of cells. Adds the bad ones to `faults`, by position."""
    parts = [_cleaned(cells, name, faults) for name, cells in columns]
    keys = parts[0] if len(parts) == 1 else list(map("|".join, zip(*map(_escaped, parts), strict=True)))
    if max(map(len, keys), default=0) > limits.KEY_LENGTH:
        for row, key in enumerate(keys):
            if len(key) > limits.KEY_LENGTH:
                faults.setdefault(row, f"the key is longer than the limit of {limits.KEY_LENGTH:,} characters")
    return np.array(keys, object)


def split_key(key: str) -> list[str]:
    r"""The cells that a key of several columns was made from.

    >>> split_key(r"web|a\|b")
    ['web', 'a|b']
    """
    return [re.sub(r"\\(.)", r"\1", part) for part in re.findall(r"(?:\\.|[^|\\])+", key)]


def _cleaned(cells: Sequence[str], name: str, faults: Faults) -> list[str]:
    keys = [cell.strip() for cell in cells]
    if "\0" in (text := "".join(keys)):  # the padding of an export of fixed width
        keys = [key.rstrip("\0").rstrip() for key in keys]
    if not text.isascii():
        keys = [unicodedata.normalize("NFC", key) for key in keys]
    if not _MISSING.isdisjoint(keys):
        for row, key in enumerate(keys):
            if key in _MISSING:
                faults.setdefault(row, f"the key, in column {quoted(name)}, is missing")
    return keys


def _escaped(cells: list[str]) -> list[str]:
    """With a backslash before each bar and backslash, so that different cells never make the same key."""
    text = "".join(cells)
    return [re.sub(r"[|\\]", r"\\\g<0>", cell) for cell in cells] if "|" in text or "\\" in text else cells


def places_by_key(keys: Array) -> dict[str, Array]:
    """The places of each key's rows, with the keys in the order in which they first come."""
    distinct, codes = _coded(keys)
    return dict(zip(distinct, np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()), strict=False))


def gaps_within_keys(time: Array, keys: Array | None) -> Array:
    """The gap from each row to the next one of the same key."""
    if keys is None:
        return np.diff(time)
    codes = _coded(keys)[1]
    order = np.argsort(codes, kind="stable")
    return np.diff(time[order])[np.diff(codes[order]) == 0]


def _coded(keys: Array) -> tuple[list[str], Array]:
    """The distinct keys, and each row's place among them."""
    numbers: dict[str, int] = {}
    codes = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)
    return list(numbers), codes
