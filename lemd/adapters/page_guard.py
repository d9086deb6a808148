"""Who may see the node's private routes: this machine, or whoever has the password."""

from __future__ import annotations

import base64
import hmac
import ipaddress
import re
import secrets
import time
from collections import deque
from pathlib import Path

import structlog
from aiohttp import web

from lemd.errors import InputError
from lemd.formats.output import replace_file
from lemd.formats.text import read_text

log = structlog.get_logger()

FILE = "page.password"
SHORTEST = 8
_GUESSES, _GUESSING_SECONDS = 10, 60
_ASK = {"WWW-Authenticate": 'Basic realm="lemd", charset="UTF-8"'}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().removesuffix(".") == "localhost"


class PageGuard:
    """`host` is what the server listens on. Off loopback, a password is made if there is none."""

    def __init__(self, state: Path, host: str) -> None:
        self._path, self._local = state / FILE, is_loopback(host)
        self._wrong: deque[tuple[float, str | None]] = deque(maxlen=1000)
        if not self._local:
            try:
                if not self._path.exists():
                    replace_file(self._path, secrets.token_urlsafe(12) + "\n", 0o600)
                log.info("the node's page needs a password", file=str(self._path))
            except OSError as error:
                log.error("the node's page stays shut", file=str(self._path), reason=error.strerror)

    def check(self, request: web.Request) -> None:
        """Raise the HTTP error that a request has earned, if any."""
        if not self._local or self._path.exists():
            self._check_password(request)
            return
        # A foreign site can point its own name at this machine, but cannot hide that name.
        found = re.fullmatch(r"(?:\[(.+)\]|([^:]+))(?::\d+)?", request.headers.get("Host", ""))
        if not found or not is_loopback(found[1] or found[2]):
            raise web.HTTPForbidden(
                text=f"Open this page as localhost or 127.0.0.1, or put a password in {FILE} "
                "in the node's state folder.\n"
            )

    def _password(self) -> str:
        """Read for each request, so that a new one counts at once."""
        try:
            password = read_text(self._path).strip()
        except (InputError, OSError):
            password = ""
        if len(password) < SHORTEST:
            raise web.HTTPForbidden(
                text=f"Write a password of at least {SHORTEST} characters into {FILE} in the "
                "node's state folder.\n"
            )
        return password

    def _check_password(self, request: web.Request) -> None:
        password, now = self._password(), time.monotonic()
        recent = [who for when, who in self._wrong if now - when < _GUESSING_SECONDS]
        if recent.count(request.remote) >= _GUESSES:
            raise web.HTTPTooManyRequests(
                text="Too many wrong passwords. Wait a minute.\n",
                headers={"Retry-After": str(_GUESSING_SECONDS)},
            )
        scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "basic":
            try:
                given = base64.b64decode(encoded).partition(b":")[2]
            except ValueError:
                given = b""
            if hmac.compare_digest(given, password.encode()):
                return
            self._wrong.append((now, request.remote))
        raise web.HTTPUnauthorized(
            text=f"Give any user name, and the password from {FILE} in the node's state folder.\n",
            headers=_ASK,
        )
