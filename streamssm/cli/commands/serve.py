"""Watch Prometheus queries and pushed rows, send incidents to Alertmanager and webhooks, and serve a page.

A small FILE:

    [prometheus]
    url = "http://127.0.0.1:9090"

    [[watch]]
    name = "load"
    query = "node_load1"
    history = "14d"

docs/service.md describes every key and route.
"""

import argparse
import os
import tempfile

from streamssm.cli import signals
from streamssm.cli.errors import CommandError
from streamssm.io.messages import counted

_DEFAULT_FILE = "streamssm.toml"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help=f"the configuration (default: {_DEFAULT_FILE})")
    parser.add_argument("--check", action="store_true", help="check FILE and exit, without contacting any server")
    parser.add_argument("--demo", action="store_true", help="replay bundled real series; needs no FILE and no server")
    parser.add_argument("--listen", metavar="HOST:PORT", help="in place of the file's address; port 0 takes a free one")


def run(args: argparse.Namespace) -> None:
    from streamssm.service import demo
    from streamssm.service.config import read_config
    from streamssm.service.server import serve

    if args.demo:
        if args.file or args.check:
            raise CommandError("--demo takes no FILE and no --check")
        with (folder := tempfile.TemporaryDirectory(prefix="streamssm-demo-")) as path:
            signals.before_forced_exit(folder.cleanup)
            serve(demo.configuration(path, args.listen), feed=demo.replay)
        return
    if args.file is None and not os.path.exists(_DEFAULT_FILE):
        raise CommandError(f"there is no {_DEFAULT_FILE} here; name a FILE (--help shows one), or try --demo")
    config = read_config(path := args.file or _DEFAULT_FILE, args.listen)
    if args.check:
        receivers = counted(len(config.webhooks) + (config.alertmanager is not None), "receiver")
        print(f"{path} is valid, with {len(config.watches)} watch{'es' * (len(config.watches) != 1)} and {receivers}")
    else:
        serve(config, reread=lambda: read_config(path, args.listen))
