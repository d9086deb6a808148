"""Write a market's `compose.yaml`, and say where things lie inside its containers."""

from __future__ import annotations

import hashlib
import re
from datetime import date

from lemd.market.public import Market

# deploy/Dockerfile has the same user and makes these two folders.
USER_ID = 10001
VOLUME = "/var/lib/lemd"
CERTIFICATES = "/market/certs"

PORT = 7400
HEADER = "# Written by `lemd compose`."

_COMMON = f"""\
x-node: &node
  image: lemd
  # No registry has this image, so one of that name would be a stranger's.
  pull_policy: never
  # The owner of the files in private/.
  user: "${{LEMD_USER:-{USER_ID}:{USER_ID}}}"
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    # Docker and Podman both know this driver. Without a size it would fill the disk.
    driver: json-file
    options: {{max-size: 20m, max-file: "5"}}
  healthcheck:
    test:
      - CMD
      - python
      - -Ic
      - >-
        import http.client as h; c = h.HTTPConnection('127.0.0.1', 9464, timeout=5);
        c.request('GET', '/healthz'); exit(c.getresponse().status != 200)
    interval: 30s
    timeout: 10s
    start_period: 3m"""


def _slug(name: str) -> str:
    return "-".join(re.findall("[a-z0-9]+", name.lower()))[:32].rstrip("-")


def service_name(node: str) -> str:
    """A host name that no other id gets, and that stays the same when other nodes come and go."""
    slug = _slug(node)
    if node.isascii() and slug == node.lower():  # ids differ in more than case
        return f"node-{slug}"
    return f"node-{slug}--{hashlib.sha256(node.encode()).hexdigest()[:12]}"


def _quoted(text: str) -> str:
    """A YAML string in which Compose finds no variable to fill in."""
    plain = text.replace("\\", "\\\\").replace('"', '\\"').replace("$", "$$")
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in plain) + '"'


def format_compose(
    market: Market, day: date | None, *, made_up_readings: bool, checkout: str | None
) -> str:
    """Daemons that run `day` and exit, or else follow the clock. `checkout` builds the image."""
    if day:
        # A project of its own keeps a trial's days out of the volumes of the real market.
        project = "-".join(filter(None, ["lemd", _slug(market.name), str(day)]))
        lines = [f"{HEADER} `docker compose up` clears and settles {day}.", f"name: {project}"]
    else:
        lines = [f"{HEADER} `docker compose up -d` runs the market by its clock."]
    lines += ["", _COMMON, f"  restart: {_quoted('no' if day else 'unless-stopped')}"]
    lines += ["", "services:"]
    # The substation alone asks for prices and the weather, so it alone can reach the internet.
    fetches = bool(market.price_source or market.weather)
    for node in market.ids:
        name = service_name(node)
        command = ["container", f"/private/{node}.toml"]
        command += ["--day", str(day)] * bool(day) + ["--made-up-readings"] * made_up_readings
        lines += [f"  {name}:", "    <<: *node"]
        if checkout and node == market.substation:
            lines += [
                "    # One service builds the image for all, as parallel builds of a tag collide.",
                "    build:",
                f"      context: {_quoted(checkout)}",
                "      dockerfile: deploy/Dockerfile",
            ]
        if fetches and node == market.substation:
            lines += ["    networks: [default, outside]"]
        lines += [
            f"    command: [{', '.join(map(_quoted, command))}]",
            "    volumes:",
            "      - ./market.toml:/market/market.toml:ro,z",
            "      - ./public:/market/public:ro,z",
            f"      - certs:{CERTIFICATES}",
            f"      - ./private/{name}:/private:ro,Z",
            f"      - {name}:{VOLUME}",
            "",
        ]
    lines += ["networks:", "  default:", "    internal: true", *["  outside:"] * fetches]
    lines += ["", "volumes:", "  certs:"]
    lines += [f"  {service_name(node)}:" for node in market.ids]
    return "\n".join(lines) + "\n"
