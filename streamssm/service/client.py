"""Calls to Prometheus and to receivers. No message from here holds a secret, or the path of a URL."""

import base64
import os
import ssl
from collections.abc import Mapping
from urllib.parse import urlsplit

import aiohttp

from streamssm import __version__
from streamssm.service import limits
from streamssm.service.config import ConfigError, Endpoint
from streamssm.service.times import read_duration


class CallError(Exception):
    """A call that failed. `status` is 0 if there was no whole reply."""

    def __init__(self, message: str, status: int = 0, too_large: bool = False) -> None:
        super().__init__(message)
        self.status, self.too_large = status, too_large


class Client:
    """Has connections of its own, so that a slow server holds up no other. `origin` is safe to show."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint, self._url = endpoint, urlsplit(endpoint.address)
        self.origin = f"{self._url.scheme}://{self._url.netloc}"
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=endpoint.tls() if self._url.scheme == "https" else True),
            timeout=aiohttp.ClientTimeout(total=read_duration(endpoint.timeout)),
            headers={"User-Agent": f"streamssm/{__version__}"},
        )
        self.close = self._session.close

    async def post(self, path: str, data: bytes | Mapping[str, str]) -> tuple[int, bytes]:
        """Sends JSON or a form, and returns the reply's status and body. Redirects are not followed."""
        url = self._url._replace(path=self._url.path.rstrip("/") + path) if path else self._url
        headers = {"Content-Type": "application/json"} if isinstance(data, bytes) else {}
        try:
            if credentials := self._credentials():
                headers["Authorization"] = credentials
            async with self._session.post(url.geturl(), data=data, headers=headers, allow_redirects=False) as reply:
                body = bytearray()
                async for piece in reply.content.iter_any():
                    body += piece
                    if len(body) > limits.REPLY_BYTES:
                        raise CallError(f"{self.origin} sent a reply that is too large", too_large=True)
                return reply.status, bytes(body)
        except TimeoutError:
            raise CallError(f"{self.origin} did not reply within {self._endpoint.timeout}", too_large=True) from None
        except ConfigError as error:
            raise CallError(str(error)) from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise CallError(f"{self.origin} cannot be reached: {_cause(error)}") from None

    def _credentials(self) -> str | None:
        if token := self._endpoint.secret("token"):
            return f"Bearer {token}"
        if password := self._endpoint.secret("password"):
            return "Basic " + base64.b64encode(f"{self._endpoint.username}:{password}".encode()).decode()
        return None

    def quoted(self, text: str) -> str:
        """A server's own words, cut short and without any secret that it may have echoed."""
        for secret in (self._credentials(), self._endpoint.secret("token"), self._endpoint.secret("password")):
            text = text.replace(secret.removeprefix("Basic "), "[hidden]") if secret else text
        return text[:500]

    def refusal(self, status: int) -> CallError:
        hint = "; check its token or password" * (status in (401, 403)) + "; check its url" * (300 <= status < 400)
        return CallError(f"{self.origin} replied with status {status}{hint}", status, too_large=status in (413, 504))


def _cause(error: BaseException) -> str:
    """aiohttp's own messages may quote the URL."""
    cause = error.__cause__ or error
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({cause.verify_message}); see ca_file"
    if isinstance(cause, ssl.SSLError):
        return f"TLS failed ({cause.reason})"
    if isinstance(cause, OSError) and cause.errno:
        return os.strerror(cause.errno).lower() if cause.errno > 0 else "its name is not known"
    return type(error).__name__
