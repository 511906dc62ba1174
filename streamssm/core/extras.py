"""The error for an optional dependency that is not installed."""

from collections.abc import Iterator
from contextlib import contextmanager

_PACKAGES = {
    "holidays": "the holidays package",
    "pandas": "pandas",
    "parquet": "pyarrow",
    "plot": "matplotlib",
    "serve": "aiohttp, msgspec and prometheus-client",
    "spark": "PySpark",
    "xarray": "xarray 2024.10 or later",
}


@contextmanager
def needing(extra: str, purpose: str, error: type[Exception] = ImportError) -> Iterator[None]:
    """Turns a failed import in the block into an `error` that says what to install for the `purpose`."""
    try:
        yield
    except ImportError as cause:
        raise error(f"{purpose} needs {_PACKAGES[extra]}: pip install 'streamssm[{extra}]'") from cause
