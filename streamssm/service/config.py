"""The configuration file. Reading it checks all that can be checked without contacting a server."""

import difflib
import ipaddress
import os
import re
import ssl
import tomllib
import zoneinfo
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

import msgspec
from msgspec import Meta, field

from streamssm.core.types import Json, Tree
from streamssm.filters.base import Filter
from streamssm.filters.default import default_filter, default_learner
from streamssm.io.errors import InputError
from streamssm.io.formula import read_model
from streamssm.models.systems.base import bind
from streamssm.monitoring.bank import MAX_KEYS, MonitorBank
from streamssm.monitoring.options import DEFAULTS
from streamssm.monitoring.settings import MonitorSettings
from streamssm.service import labels, limits
from streamssm.service.times import read_duration, with_minutes

_LEAST_TOKEN = 8


class ConfigError(InputError):
    """A mistake in the configuration. The message starts with its key."""


@contextmanager
def _naming(key: str) -> Iterator[None]:
    """Puts a key, or a table's name and a dot, before the message of any error inside."""
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{key}{error}") from None
    except OSError as error:
        raise ConfigError(f"{key}: {error.filename or 'the file'} cannot be used: {error.strerror}") from None
    except (ValueError, TypeError) as error:
        raise ConfigError(f"{key}: {error}") from None


class _Table(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    def secret(self, name: str) -> str | None:
        """The text in the file `<name>_file` or the variable `<name>_env`. It is read anew each time."""
        file, variable = getattr(self, f"{name}_file"), getattr(self, f"{name}_env")
        if file is None and variable is None:
            return None
        with _naming(f"{name}_env" if file is None else f"{name}_file"):
            if file is not None and variable is not None:
                raise ValueError(f"give either it or {name}_env")
            data = Path(file).read_bytes() if file is not None else os.fsencode(os.environ.get(variable, ""))
            if not (text := data.decode("utf-8-sig", "replace").strip()):
                raise ValueError("the variable that it names is not set" if file is None else f"{file} is empty")
            if not text.isprintable() or (name == "token" and not text.isascii()):
                raise ValueError("the secret must be one line of plain text")
            return text


class Endpoint(_Table):
    """A server that the service calls."""

    url: str | None = None
    url_file: str | None = None
    url_env: str | None = None
    token_file: str | None = None
    token_env: str | None = None
    username: str | None = None
    password_file: str | None = None
    password_env: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    timeout: str = "30s"

    @property
    def address(self) -> str:
        return self.secret("url") or self.url or ""

    def tls(self) -> ssl.SSLContext:
        with _naming("ca_file"):
            context = ssl.create_default_context(cafile=self.ca_file)
        if self.cert_file is not None:
            with _naming("cert_file"):
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        return context

    def check(self) -> None:
        with _naming("url"):
            if (self.url is None) == (self.url_file is None and self.url_env is None):
                raise ValueError("give one of url, url_file and url_env")
        address = self.address
        with _naming("url"):
            _check_url(address)
        token, password = self.secret("token"), self.secret("password")
        if (self.username is None) != (password is None) or (token and password) or ":" in (self.username or ""):
            raise ConfigError("username: it has no colon, and goes with password_file or password_env and no token")
        if self.key_file and not self.cert_file:
            raise ConfigError("key_file: it needs cert_file")
        if self.ca_file or self.cert_file:
            self.tls()
        _check_duration(self, "timeout", 0.1)


class Alertmanager(Endpoint):
    resend: str = "30s"

    def check(self) -> None:
        super().check()
        _check_duration(self, "resend", 0.1)


class WatchConfig(_Table, dict=True):
    """A `[[watch]]`. Its keys that are options of `Monitor` are gathered in `options`."""

    name: str
    description: str = ""
    query: str | None = None
    step: str = "1min"
    history: str = "0s"
    delay: str | None = None
    join: list[str] | None = None
    model: str | None = None
    timezone: str | None = None
    labels: dict[str, str] = {}
    expire_after: str | None = None
    max_series: Annotated[int, Meta(ge=1, le=MAX_KEYS)] | None = None
    keep_points: Annotated[int, Meta(ge=1, le=1_000_000)] = 2_000
    options: Tree = {}

    @property
    def basis(self) -> Json:
        """What the learning rests on. If it changes, the watch starts again."""
        step = read_duration(self.step) if self.query or self.model else None
        text = Path(self.model).read_text("utf-8") if self.model and os.path.isfile(self.model) else self.model
        model = text and labels.digest("".join(text.split()))
        query = self.query and " ".join(self.query.split())
        return [query, step, self.join and sorted(self.join), model, self.timezone, bool(self.options.get("counter"))]

    @cached_property
    def has_priors(self) -> bool:
        return self.model is not None and bool(bind(read_model(self.model)).lacking)

    @property
    def most_series(self) -> int:
        return self.max_series or (limits.LEARNER_SERIES if self.has_priors else limits.SERIES)

    @property
    def expiry_seconds(self) -> float:
        if self.expire_after is not None:
            return read_duration(self.expire_after)
        return max(limits.DAY * (1 if self.query else 30), 10 * read_duration(self.step)) + self.absent_seconds

    @property
    def absent_seconds(self) -> float:
        after = self.options.get("absent_after") or 0
        return read_duration(after) if isinstance(after, str) else after * read_duration(self.step)

    def monitor_options(self) -> Tree:
        """Every option, so that one that has left the file goes back to its default."""
        return DEFAULTS | {name: _option(name, value) for name, value in self.options.items()}

    def new_bank(self) -> MonitorBank:
        return MonitorBank(filter=self._filter(), **self.monitor_options())

    def _filter(self) -> Filter | None:
        if self.model is None:
            return None
        system = bind(read_model(self.model))
        if unknown := [name for name in system.lacking if system.parameters[name].prior is None]:
            raise ValueError(
                f"no value is given for {', '.join(unknown)}; write values or priors in the formula, or estimate them "
                "with `streamssm fit FILE --model FORMULA --output model.json` and name that file"
            )
        spacing = {"freq": with_minutes(self.step), "snap": True}
        if system.lacking:
            return default_learner(system).load(Filter)(system.model, seed=0, **spacing)
        return default_filter(system, **spacing)

    def check(self) -> None:
        if not re.fullmatch(r"\w[\w.:-]{0,99}", self.name, re.ASCII):
            raise ConfigError("name: use up to 100 letters, digits, _, -, . and :")
        if self.query is not None and not self.query.strip():
            raise ConfigError("query: it is empty; leave it out for a watch whose rows are pushed")
        for key, least in {"step": 0.1, "history": 0, "delay": 0, "expire_after": 0.1}.items():
            _check_duration(self, key, least)
        if self.query is None and (self.delay or read_duration(self.history)):
            raise ConfigError(f"{'delay' if self.delay else 'history'}: only a watch with a query has one")
        with _naming("labels"):
            labels.check_size(labels.labels_of(self.labels))
            for name in self.labels:
                labels.check_name(name)
                if name in ("watch", "absent", "metric", "__name__"):
                    raise ValueError(f"the service sets {name!r} itself")
        with _naming("join"):
            for name in self.join or ():
                labels.check_name(name)
            if self.join is not None and self.model:
                raise ValueError("a watch with a model cannot join series")
        if self.timezone is not None and self.timezone not in zoneinfo.available_timezones():
            raise ConfigError(f'timezone: expected a name such as "Europe/Paris", not {self.timezone!r}')
        for name, value in self.options.items():
            with _naming(name):
                MonitorBank(**{name: _option(name, value)})
        with _naming("model"):
            if (bank := self.new_bank()).filter is not None:
                bank.filter.update(float("nan"))  # a model that needs inputs fails here
        with _naming("absent_after"):
            if self.expiry_seconds <= self.absent_seconds:
                raise ValueError("it must be shorter than expire_after, or a series is forgotten before it is missed")


class Config(_Table):
    """The whole file."""

    listen: str = "127.0.0.1:9480"
    state: str = "streamssm-state"
    external_url: str | None = None
    allowed_hosts: list[str] = []
    token_file: str | None = None
    token_env: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    prometheus: Endpoint | None = None
    alertmanager: Alertmanager | None = None
    webhooks: list[Endpoint] = field(name="webhook", default_factory=list)
    watches: list[WatchConfig] = field(name="watch", default_factory=list)

    @property
    def address(self) -> tuple[str, int]:
        found = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*)):(\d{1,5})", self.listen, re.ASCII)
        if found is None or int(found[3]) > 65_535:
            raise ConfigError(f'listen: expected an address and a port, such as "127.0.0.1:9480", not {self.listen!r}')
        return found[1] or found[2] or "0.0.0.0", int(found[3])

    def tls(self) -> ssl.SSLContext | None:
        if self.cert_file is None:
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        with _naming("cert_file"):
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        return context

    def check(self) -> None:
        token = self.secret("token")
        if token is None and not is_loopback(self.address[0]):
            raise ConfigError("listen: an address other than loopback needs a token; set token_file or token_env")
        if token is not None and len(token) < _LEAST_TOKEN:
            key = "token_file" if self.token_file else "token_env"
            raise ConfigError(f"{key}: the token must have at least {_LEAST_TOKEN} characters")
        if self.key_file and not self.cert_file:
            raise ConfigError("key_file: it needs cert_file")
        self.tls()
        with _naming("external_url"):
            _check_url(self.external_url or f"http://localhost:{self.address[1]}")
        folder = next(path for path in (Path(self.state), *Path(self.state).absolute().parents) if path.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ConfigError(f"state: {folder} is not a folder that can be written")
        tables = {"prometheus": self.prometheus, "alertmanager": self.alertmanager}
        for name, endpoint in (tables | {f"webhook[{i}]": one for i, one in enumerate(self.webhooks)}).items():
            with _naming(f"{name}."):
                if endpoint is not None:
                    endpoint.check()
        addresses = [webhook.address for webhook in self.webhooks]
        for i, address in enumerate(addresses):
            if address in addresses[:i]:
                raise ConfigError(f"webhook[{i}].url: another webhook has the same")
        for i, watch in enumerate(self.watches):
            with _naming(f"watch[{watch.name!r}]."):
                watch.check()
                if watch.name in [other.name for other in self.watches[:i]]:
                    raise ConfigError("name: another watch has the same")
                if watch.query and self.prometheus is None:
                    raise ConfigError("query: it needs a table [prometheus] with a url")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def read_config(path: str | os.PathLike[str], listen: str | None = None) -> Config:
    """Reads and checks a file. Paths in it are relative to its folder, and `listen` takes the place of its own."""
    try:
        data = tomllib.loads(Path(path).read_text("utf-8-sig"))
        return config_of(data | ({"listen": listen} if listen else {}), Path(path).parent)
    except (ConfigError, tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ConfigError(f"{path}: {error}") from None


def config_of(data: Tree, folder: Path) -> Config:
    """Checks the data of a file that lies in `folder`."""
    watches = data.get("watch")
    if isinstance(watches, list) and all(isinstance(watch, dict) for watch in watches):
        data = data | {"watch": [_with_options(watch) for watch in watches]}
    try:
        config = msgspec.convert(data, Config)
    except msgspec.ValidationError as error:
        raise ConfigError(_reworded(str(error), data)) from None
    for table in (config, config.prometheus, config.alertmanager, *config.webhooks):
        for name in getattr(table, "__struct_fields__", ()):
            if (name == "state" or name.endswith("_file")) and getattr(table, name) is not None:
                setattr(table, name, str(folder / os.path.expanduser(getattr(table, name))))
    for watch in config.watches:
        if watch.model and watch.model.lower().endswith(".json"):
            watch.model = str(folder / watch.model)
    config.check()
    return config


def _with_options(watch: Tree) -> Tree:
    if "options" in watch:
        raise ConfigError(f"watch[{watch.get('name')!r}].options: there is no such key; write each option by itself")
    own = {key: value for key, value in watch.items() if key not in DEFAULTS}
    return own | {"options": {key: value for key, value in watch.items() if key in DEFAULTS}}


def _option(name: str, value: Json) -> Json:
    if name == "settings" and isinstance(value, dict):
        return MonitorSettings(**value)
    if isinstance(value, list):
        return [_option(name, item) for item in value]
    return with_minutes(value) if isinstance(value, str) else value


def _check_duration(table: _Table, key: str, least: float) -> None:
    with _naming(key):
        if (text := getattr(table, key)) is not None and read_duration(text) < least:
            raise ValueError(f"it must be at least {least:g}s")


def _check_url(url: str) -> None:
    """The messages do not quote the URL, which may be a secret."""
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != -1 and " " not in url
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError("expected http:// or https://, a host, and then any port and path")
    if "@" in parts.netloc:
        raise ValueError("it must hold no password; use username with password_file or password_env")


def _reworded(message: str, data: Tree) -> str:
    """One of msgspec's messages, with the key first and in TOML's words."""
    problem, _, place = message.partition(" - at `$.")
    place, table = place.rstrip("`"), re.split(r"\W", place)[0]
    if found := re.match(r"watch\[(\d+)\]", place):
        watch = data["watch"][int(found[1])]
        if isinstance(watch, dict) and isinstance(watch.get("name"), str):
            place = f"watch[{watch['name']!r}]{place[found.end() :]}"
    if found := re.search(r"(unknown|missing required) field `(.*)`", problem):
        place, key, problem = f"{place}.{found[2]}".lstrip("."), found[2], "it is required"
        if found[1] == "unknown":
            kind = {"": Config, "watch": WatchConfig, "alertmanager": Alertmanager}.get(table, Endpoint)
            known = {*kind.__struct_encode_fields__, *(DEFAULTS if table == "watch" else ())} - {"options"}
            close = difflib.get_close_matches(key, known, 1)
            problem = f"there is no such key; {f'did you mean {close[0]}?' if close else f'use {sorted(known)}'}"
            if key in ("token", "password", "bearer_token"):
                name = key.removeprefix("bearer_")
                problem = f"a secret does not belong in this file; use {name}_file or {name}_env"
    elif place in ("watch", "webhook"):
        problem = f"write each as a table [[{place}]], in double brackets"
    for theirs, ours in {
        " | null": "",
        "`str`": "text in quotes",
        "`object`": "a table",
        "Expected": "expected",
    }.items():
        problem = problem.replace(theirs, ours)
    return f"{place}: {problem}"
