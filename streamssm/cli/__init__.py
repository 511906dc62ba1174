"""The `streamssm` command. Only `main` is public."""

from streamssm.cli._main import main

__all__ = ["main"]
