"""Ask an outside service, and decide how long to leave it alone after a fault."""

from __future__ import annotations

import ipaddress
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

from lemd.errors import LemdError

TIMEOUT_SECONDS = 15.0
_MOST_BYTES = 8 * 2**20
_FIRST_PAUSE_SECONDS = 60
_LONGEST_PAUSE_SECONDS = 900
# ENTSO-E bans whoever asks too often for ten minutes.
_BAN_SECONDS = 600
_LONGEST_BAN_SECONDS = 6 * 3600


class ServiceError(LemdError):
    """A service gave nothing of use. The message holds no query, and so no token.

    `ban_seconds` is how long it must not be asked anything at all.
    """

    def __init__(self, message: str, status: int | None = None, ban_seconds: float = 0) -> None:
        super().__init__(message)
        self.status, self.ban_seconds = status, ban_seconds


def on_loopback(url: str) -> bool:
    with suppress(ValueError):
        host = urlsplit(url).hostname or ""
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    return False


async def get(name: str, url: str, query: Mapping[str, str]) -> bytes:
    """The body of the answer of the service that messages call `name`."""
    import aiohttp

    timeout = aiohttp.ClientTimeout(total=TIMEOUT_SECONDS)
    try:
        async with (
            aiohttp.ClientSession(timeout=timeout, trust_env=not on_loopback(url)) as session,
            # A redirect could lead the query to a host that the market does not name.
            session.get(url, params=query, allow_redirects=False) as answer,
        ):
            if answer.status != 200:
                raise _refusal(name, answer.status, answer.headers.get("Retry-After", ""))
            body = bytearray()
            async for chunk in answer.content.iter_any():
                body += chunk
                if len(body) > _MOST_BYTES:
                    raise ServiceError(f"{name} sent more than {_MOST_BYTES // 2**20} MiB")
            return bytes(body)
    except TimeoutError:
        raise ServiceError(f"{name} did not answer within {TIMEOUT_SECONDS:g} s") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        # The library's own text may quote the query.
        raise ServiceError(f"{name} cannot be reached ({type(error).__name__})") from None


def _refusal(name: str, status: int, retry_after: str) -> ServiceError:
    asked = min(float(retry_after), _LONGEST_BAN_SECONDS) if retry_after.isdecimal() else 0
    if status == 429:
        return ServiceError(f"{name} limits requests (HTTP 429)", status, asked or _BAN_SECONDS)
    return ServiceError(f"{name} answers HTTP {status}", status, asked)


@dataclass
class Backoff:
    """When one question may be asked again, in seconds on the market's clock."""

    due: float = 0.0
    failures: int = 0

    def failed(self, now: float, at_least_seconds: float = 0) -> None:
        pause = min(_FIRST_PAUSE_SECONDS * 2 ** min(self.failures, 10), _LONGEST_PAUSE_SECONDS)
        self.due, self.failures = now + max(pause, at_least_seconds), self.failures + 1
