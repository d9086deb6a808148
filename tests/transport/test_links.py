"""What a daemon does with peers that are not who or what they should be."""

import json
import socket
import ssl
import stat
import struct
import time
from contextlib import suppress
from dataclasses import replace

import hooks
import psutil
import pytest

from harness.daemons import Community, lemd, until
from harness.markets import DAY, random_case
from lemd.formats.market_file import format_market, market_digest
from lemd.market.public import Deadlines
from lemd.transport.identity import generate
from lemd.transport.mesh import PROTOCOL


def connect(port, certificate=None, key=None, version=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.maximum_version = version or ssl.TLSVersion.MAXIMUM_SUPPORTED
    if certificate:
        context.load_cert_chain(certificate, key)
    return context.wrap_socket(socket.create_connection(("127.0.0.1", port), timeout=20))


def frame(kind, payload):
    return struct.pack("<IB", len(payload), kind) + payload


def assert_dropped(connection):
    with connection, suppress(ConnectionError, ssl.SSLError):
        while connection.recv(4096):
            pass


def test_strangers_and_garbage_are_dropped_and_disturb_no_session(tmp_path):
    deadlines = Deadlines(join_seconds=60.0, silence_seconds=3.0)
    with Community(random_case(1, 4, deadlines=deadlines), tmp_path) as nodes:
        port, folder = nodes.ports["3"], nodes.folder
        member = folder / "certs/2.pem", folder / "nodes/2.key"
        hello = frame(
            0, json.dumps({"protocol": PROTOCOL, "market": market_digest(nodes.market)}).encode()
        )
        generate(tmp_path / "stranger.key", tmp_path / "stranger.pem")
        nodes.start_day(DAY, "cleared", ["0", "1", "3"])
        until(lambda: nodes.status("3", DAY) == "joining")
        listening = psutil.Process(nodes.processes["3"].pid).net_connections()
        assert [tuple(c.laddr) for c in listening if c.status == "LISTEN"] == [("127.0.0.1", port)]

        def expect(reason):
            until(lambda: any(reason in e.get("reason", "") for e in nodes.events("3")), 20, reason)

        stalled = socket.create_connection(("127.0.0.1", port), timeout=20)
        plain = socket.create_connection(("127.0.0.1", port), timeout=20)
        plain.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert_dropped(plain)
        expect("HTTP_REQUEST")
        assert_dropped(connect(port))
        expect("PEER_DID_NOT_RETURN_A_CERTIFICATE")
        assert_dropped(connect(port, tmp_path / "stranger.pem", tmp_path / "stranger.key"))
        expect("not one in certs/")
        with pytest.raises(OSError):
            connect(port, *member, version=ssl.TLSVersion.TLSv1_2)
        forged = b"0" * 128 + json.dumps(["0", "3", "boot", "", 1, {}]).encode()
        for data, reason in [
            (hello + struct.pack("<IB", 2**31, 3), "oversized frame"),
            (hello + frame(2, b"\x80\x04garbage"), "garbage"),
            (hello + frame(2, forged) + frame(9, b""), "did not sign"),
        ]:
            connection = connect(port, *member)
            assert connection.version() == "TLSv1.3"
            connection.sendall(data)
            assert_dropped(connection)
            expect(reason)
        assert_dropped(stalled)
        expect("stalled")

        nodes.start_day(DAY, "cleared", ["2"])
        deadline = time.monotonic() + 60
        while nodes.processes["3"].poll() is None and time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port), 5) as noise:
                noise.sendall(bytes(range(256)))
                noise.recv(1)
            time.sleep(0.05)
        assert not any(nodes.wait().values())
        assert len(nodes.entry("3", DAY, "clearing").record.members) == 4
        assert not any("broke off" in nodes.log(node) for node in nodes.ids)


@pytest.mark.parametrize("what", ["market file", "prices", "protocol version"])
def test_peers_that_differ_are_told_in_what(tmp_path, what):
    deadlines = Deadlines(join_seconds=2.0, silence_seconds=4.0)
    with Community(random_case(1, 4, deadlines=deadlines), tmp_path) as nodes:
        market, hook = replace(nodes.market, prices_file="other.csv"), None
        prices = (nodes.folder / "prices.csv").read_text()
        if what == "market file":
            market = replace(market, import_tariff_per_mwh=13.0)
        elif what == "prices":
            prices = prices.replace(":00+02:00,", ":00+02:00,1", 1)
        else:
            hook = hooks.other_protocol
        (nodes.folder / "other.csv").write_text(prices)
        (nodes.folder / "other.toml").write_text(format_market(market))
        nodes.warm_up()
        nodes.start(
            "3", "--day", DAY, "--until", "cleared", market=nodes.folder / "other.toml", hook=hook
        )
        nodes.run(DAY, "cleared", ["0", "1", "2"])
        assert nodes.wait(["3"]) == {"3": 1}
        assert nodes.entry("0", DAY, "clearing").record.members == ("0", "1", "2")
        for node in ("0", "3"):
            told = [line for line in nodes.log(node).splitlines() if "differ" in line]
            assert told and all(what in line for line in told), told


def test_keygen_keeps_keys_private_and_loses_none(tmp_path):
    lemd("init", tmp_path / "m")
    key, certificate = tmp_path / "m/nodes/3.key", tmp_path / "m/certs/3.pem"
    assert lemd("keygen", tmp_path / "m", "--node", "3").returncode == 0
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert [path.name for path in certificate.parent.iterdir()] == ["3.pem"]
    first, first_certificate = key.read_text(), certificate.read_text()

    again = lemd("keygen", tmp_path / "m", "--node", "3")
    assert again.returncode == 2 and "--replace" in again.stderr
    assert lemd("keygen", tmp_path / "m").returncode == 0
    assert key.read_text() == first and len(list(certificate.parent.iterdir())) == 16

    assert lemd("keygen", tmp_path / "m", "--node", "3", "--replace").returncode == 0
    assert key.read_text() != first == key.with_name("3.old1.key").read_text()
    assert certificate.read_text().endswith(first_certificate)


def test_a_key_change_and_a_new_tariff_between_clearing_and_settlement(tmp_path):
    with Community(random_case(1, 4), tmp_path) as nodes:
        nodes.write_meters([DAY])
        nodes.run(DAY, "cleared")
        assert lemd("keygen", nodes.folder, "--node", "2", "--replace").returncode == 0
        changed = replace(nodes.market, import_tariff_per_mwh=99.0)
        (nodes.folder / "market.toml").write_text(format_market(changed))
        nodes.run(DAY, "settled")
        assert all(statement["verified"] for statement in nodes.books(DAY).values())

        day = nodes.state("0") / "out" / str(DAY)
        (nodes.folder / "then.toml").write_text((day / "market.toml").read_text())
        for name, status in [("then.toml", 0), ("market.toml", 1)]:
            checked = lemd("verify", day / "transcript.json", "--market", nodes.folder / name)
            assert checked.returncode == status, checked.stderr
