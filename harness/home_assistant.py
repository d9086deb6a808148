"""Home Assistant's core with MQTT, for its own Python: `home_assistant.py FOLDER BROKER_PORT`.

Each line of input is a service call as JSON, or `null`. Each is answered with all states.
"""

import asyncio
import json
import logging
import sys
from pathlib import Path
from types import MappingProxyType
from unittest.mock import patch

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.setup import async_setup_component
from homeassistant.util.yaml import load_yaml_dict


async def start(folder, port):
    hass, config = core.HomeAssistant(folder), load_yaml_dict(Path(folder) / "configuration.yaml")
    loader.async_setup(hass)
    hass.config.skip_pip = True
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    assert await async_setup_component(hass, "homeassistant", {})
    assert await async_setup_component(hass, "http", {"http": {"server_host": ["127.0.0.1"]}})
    entry = config_entries.ConfigEntry(
        domain="mqtt",
        title="broker",
        data={"broker": "127.0.0.1", "port": port, "protocol": "5"},
        options={},
        source="user",
        version=2,
        minor_version=1,
        unique_id=None,
        discovery_keys=MappingProxyType({}),
        subentries_data=(),
    )
    await hass.config_entries.async_add(entry)
    for component in ("number", "select", *config):
        assert await async_setup_component(hass, component, config), component
    await hass.async_start()
    return hass


async def main():
    hass = await start(sys.argv[1], int(sys.argv[2]))
    while line := await asyncio.to_thread(sys.stdin.readline):
        if call := json.loads(line):
            await hass.services.async_call(*call, blocking=True)
        states = {s.entity_id: {**s.attributes, "state": s.state} for s in hass.states.async_all()}
        print(json.dumps(states, default=str), flush=True)
    await hass.async_stop()


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    # It would look up the route to a public address.
    with patch("homeassistant.components.network.util.async_get_source_ip", lambda _: "127.0.0.1"):
        asyncio.run(main())
