"""Who may ask: the checks of `Host`, `Origin` and the token, and the headers that every reply carries."""

import hmac
import ipaddress
import socket
from urllib.parse import urlsplit

from aiohttp import web

from streamssm.service.config import Config, ConfigError, is_loopback
from streamssm.service.limits import Refusal

HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Server": "streamssm",
}


class Guard:
    """Keeps other sites from using a visitor's browser against the service, and strangers from using it at all."""

    def __init__(self, config: Config) -> None:
        self._config, host = config, config.address[0]
        self._is_local = is_loopback(host)
        outside = urlsplit(config.external_url or "")
        self._outside_origin = f"{outside.scheme}://{outside.netloc}".lower()
        names = [host, outside.hostname, *map(_host_name, config.allowed_hosts)]
        self._hosts = {name.lower() for name in names + [socket.gethostname()] * (not self._is_local) if name}

    def check_site(self, request: web.Request) -> None:
        host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
        name = _host_name(host)
        # Only a name can be made to point here by someone else's DNS.
        if not (is_loopback(name) or name in self._hosts or (not self._is_local and _is_address(name))):
            raise Refusal(403, "the Host header does not name this service; add the name to allowed_hosts")
        own = {f"http://{host}".lower(), f"https://{host}".lower(), self._outside_origin}
        is_foreign = request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and request.path != "/"
        if is_foreign or (origin is not None and origin.lower() not in own):
            raise Refusal(403, "requests from another site's pages are refused")

    def has_token(self, request: web.Request) -> bool:
        """True also if none is needed."""
        try:
            token = self._config.secret("token")
        except ConfigError:
            raise Refusal(503, "the service's token cannot be read") from None
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        offered = given.strip().encode(errors="replace")
        return token is None or (scheme.lower() == "bearer" and hmac.compare_digest(offered, token.encode()))


def _host_name(host: str) -> str:
    try:
        parts = urlsplit(f"//{host}")
        return parts.hostname or "" if parts.netloc == host and "@" not in host else ""
    except ValueError:
        return ""


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
