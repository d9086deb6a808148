"""What a Compose service does around its daemon: swap certificates, and play a trial's meter."""

from __future__ import annotations

import time
from datetime import date
from pathlib import Path

import numpy as np
import structlog

from lemd.formats.meter_file import format_meter
from lemd.formats.node_file import NodeFile
from lemd.formats.output import replace_file
from lemd.formats.text import read_text
from lemd.market.outcome import Reading
from lemd.market.public import Market
from lemd.market.timeline import Floats
from lemd.node.store import Store
from lemd.transport.identity import certificate_path, generate

log = structlog.get_logger()

_MADE_UP_ERROR_KW = 0.1


def publish_certificate(own: NodeFile, folder: Path) -> None:
    """Make the node's key unless it has one, and put its certificate where the others look."""
    kept, public = own.key.with_suffix(".pem"), certificate_path(folder, own.id)
    if not own.key.exists():
        # The key gets its name last, so a kill in between leaves no key without a certificate.
        draft = own.key.with_suffix(".new")
        draft.unlink(missing_ok=True)
        generate(draft, kept)
        draft.rename(own.key)
        log.info("made a key", node=own.id)
    text = read_text(kept)
    if not public.is_file() or public.read_bytes() != text.encode():
        replace_file(public, text, 0o644)


def await_certificates(market: Market, folder: Path, seconds: float) -> None:
    """Wait for everyone's certificate. Whose is still missing, the daemon will say."""
    deadline = time.monotonic() + seconds
    missing = [node for node in market.ids if not certificate_path(folder, node).is_file()]
    if missing:
        log.info("waiting for certificates", nodes=missing)
    for node in missing:
        while not certificate_path(folder, node).is_file() and time.monotonic() < deadline:
            time.sleep(0.1)


def made_up_reading(
    market: Market, node: str, day: date, injection_kw: Floats, participation: Floats
) -> tuple[Floats, Floats]:
    """A node's metered injection, from its own schedule alone, and the reserve signal.

    All nodes draw the same errors, from a public seed. So their readings add up to zero, as on a
    real feeder, though none has seen another's.
    """
    homes = [name for name in market.ids if name != market.substation]
    shape = len(homes), len(injection_kw)
    errors_kw = np.random.default_rng(day.toordinal()).normal(0, _MADE_UP_ERROR_KW, shape)
    signal_kw = errors_kw.sum(axis=0)
    own_kw = errors_kw[homes.index(node)] if node in homes else 0
    return injection_kw + own_kw - participation * signal_kw, signal_kw


def make_up_meter(market: Market, own: NodeFile, state: Path, day: date) -> None:
    """Write the meter file of a cleared day."""
    with Store.inspect(state) as store:
        plan = store.plan(day)
    assert plan is not None
    schedule = plan.schedule
    metered_kw, signal_kw = made_up_reading(
        market, own.id, day, schedule.injection_kw, schedule.participation
    )
    signal = signal_kw if own.id == market.substation else None
    replace_file(own.meter, format_meter(market.day(day), Reading(metered_kw), signal, {}), 0o600)
    log.warning("the meter readings are made up", day=str(day))
