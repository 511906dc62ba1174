"""The error for an optional dependency that is not installed."""

from collections.abc import Iterator
from contextlib import contextmanager

# What each extra installs. Messages name the packages, as that command works however streamssm was installed.
_REQUIREMENTS = {
    "holidays": ["holidays>=0.60"],
    "pandas": ["pandas>=2.2.3"],
    "parquet": ["pyarrow>=16"],
    "plot": ["matplotlib>=3.9"],
    "serve": ["aiohttp>=3.11", "msgspec>=0.21", "prometheus-client>=0.21"],
    "spark": ["pyspark>=4.3", "pandas>=2.2.3", "pyarrow>=18", "protobuf>=6.33.5"],
    "xarray": ["xarray>=2024.10"],
}


@contextmanager
def needing(extra: str, purpose: str, error: type[Exception] = ImportError) -> Iterator[None]:
    """Turns a failed import in the block into an `error` that says what to install for the `purpose`."""
    try:
        yield
    except ImportError as cause:
        packages = " ".join(f'"{requirement}"' for requirement in _REQUIREMENTS[extra])
        raise error(f"{purpose} needs the extra streamssm[{extra}]: pip install {packages}") from cause
