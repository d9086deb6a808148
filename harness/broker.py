"""A mosquitto on loopback, and a client that speaks for a home's devices."""

import json
import os
import shutil
import socket
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import paho.mqtt.client as paho

from harness.daemons import free_ports, until

MOSQUITTO = shutil.which("mosquitto", path=os.environ.get("PATH", "") + ":/usr/sbin")


class Mosquitto:
    """It keeps nothing across a restart. `settings` are further lines of its configuration."""

    def __init__(self, folder, *settings):
        (self.port,), self._process = free_ports(1), None
        self.url, self._file = f"mqtt://127.0.0.1:{self.port}", Path(folder) / "mosquitto.conf"
        lines = [f"listener {self.port} 127.0.0.1", "set_tcp_nodelay true"]
        # Started by root, it would turn into a user who cannot read this folder.
        lines += ["user root"] * (os.getuid() == 0)
        self._file.parent.mkdir(parents=True, exist_ok=True)
        self._file.write_text("\n".join([*lines, *(settings or ["allow_anonymous true"]), ""]))

    def start(self):
        quiet = subprocess.DEVNULL
        self._process = subprocess.Popen([MOSQUITTO, "-c", self._file], stdout=quiet, stderr=quiet)
        until(self._answers, what="mosquitto")

    def _answers(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 1):
            return True

    def stop(self):
        self._process.kill()
        self._process.wait(20)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


class Client:
    """`latest` has the last payload of each topic that matches `patterns`."""

    def __init__(self, broker, *patterns, hear=lambda topic, payload: None):
        self.latest, self._hear, self._ready = {}, hear, threading.Event()
        self.news = threading.Condition()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe([(pattern, 0) for pattern in patterns])
        client.on_subscribe = lambda *_: self._ready.set()
        client.on_message = self._received
        client.connect("127.0.0.1", broker.port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.loop_start()
        assert self._ready.wait(60), "the broker does not answer"

    def _received(self, client, _, message):
        with self.news:
            self.latest[message.topic] = payload = message.payload.decode()
            self._hear(message.topic, payload)
            self.news.notify_all()

    def json(self, topic):
        return json.loads(self.latest.get(topic) or "{}")

    def send(self, topic, payload, retain=False):
        text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        return self._client.publish(topic, text, retain=retain)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
