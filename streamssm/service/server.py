"""Starts the parts of the service, and stops them."""

import asyncio
import gc
import logging
import os
import signal
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import NamedTuple, TypeAlias

from aiohttp import web

from streamssm.service.client import Client
from streamssm.service.config import Config, ConfigError
from streamssm.service.database import Database
from streamssm.service.delivery import AlertSender, Webhook, register
from streamssm.service.engine import Engine
from streamssm.service.health import log
from streamssm.service.polling import Poller
from streamssm.service.routes import Routes

Feed: TypeAlias = Callable[[Engine], Awaitable[None]]


class Service(NamedTuple):
    url: str
    engine: Engine


@asynccontextmanager
async def serving(config: Config) -> AsyncIterator[Service]:
    """Runs the service for the length of the block, which begins once it is ready.

    Nothing is saved at the end, because everything is saved as it happens. Stopping is no different from a crash.
    """
    async with AsyncExitStack() as stack:
        database = Database(config.state)
        stack.callback(database.close)
        listener, url = _listen(config)
        stack.callback(listener.close)
        engine, page_url = Engine(config, database), (config.external_url or url).rstrip("/") + "/"
        receivers = [Webhook(engine, one, f"webhook[{i}]", page_url) for i, one in enumerate(config.webhooks)]
        if config.alertmanager is not None:
            receivers.insert(0, AlertSender(engine, config.alertmanager, page_url))
        prometheus = Client(config.prometheus) if config.prometheus else None
        for client in filter(None, [prometheus, *(receiver.client for receiver in receivers)]):
            stack.push_async_callback(client.close)
        await database.write(lambda: register(database.writer, receivers))

        # aiohttp's own log quotes malformed requests, whose headers may hold the token.
        silent = logging.Logger("silent", logging.CRITICAL)
        runner = web.AppRunner(
            Routes(config, engine, receivers).app, access_log=None, logger=silent, shutdown_timeout=0.5
        )
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.SockSite(runner, listener, ssl_context=config.tls()).start()
        log.info("the page is at %s/", url)

        def begin(work: Coroutine[object, object, None]) -> None:
            stack.push_async_callback(_cancel, asyncio.create_task(work))

        for receiver in receivers:
            begin(receiver.run())
        await engine.start()
        for watch in config.watches:
            begin(
                Poller(engine, prometheus, watch.name).run()
                if prometheus and watch.query
                else engine.keep_time(watch.name)
            )
        begin(engine.tidy())
        yield Service(url, engine)


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])


def _listen(config: Config) -> tuple[socket.socket, str]:
    """The socket, and a URL that leads to it."""
    host, port = config.address
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "the name is not known"
        raise ConfigError(
            f"listen: {config.listen} cannot be used ({reason.lower()}); --listen names another"
        ) from None
    name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return listener, f"http{'s' * bool(config.cert_file)}://{name}:{listener.getsockname()[1]}"


def serve(config: Config, *, feed: Feed | None = None, reread: Callable[[], Config] | None = None) -> None:
    """Runs the service until Ctrl-C or SIGTERM. At SIGHUP it starts again with what `reread` gives, if that is valid.

    `feed` may push rows to it meanwhile.
    """
    asyncio.run(_until_stopped(config, feed, reread))


async def _until_stopped(config: Config, feed: Feed | None, reread: Callable[[], Config] | None) -> None:
    loop, following = asyncio.get_running_loop(), [config]

    async def run(config: Config) -> None:
        async with serving(config) as service:
            log.info("ready; Ctrl-C stops it")
            if feed is not None:
                await feed(service.engine)
            await asyncio.Event().wait()

    def end(number: int) -> None:
        try:
            following[:] = [reread()] if reread and number not in (signal.SIGINT, signal.SIGTERM) else []
        except (ConfigError, OSError) as error:
            log.error("error: %s; the service goes on as it was", error)
        else:
            if not task.cancelling():
                task.cancel()

    for name in {"SIGINT", "SIGTERM", "SIGHUP"} & set(dir(signal)):
        signal.signal(
            getattr(signal, name), lambda number, _: loop.is_closed() or loop.call_soon_threadsafe(end, number)
        )
    while following:
        task = asyncio.create_task(run(following.pop()))
        with suppress(asyncio.CancelledError):
            await task
        gc.collect()  # two sets of monitors may not fit in memory
