from tests.support.commands import cli, start

__all__ = ["cli", "start"]
